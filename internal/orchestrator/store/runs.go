package store

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/plan"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// State is how far a run has come. All but Collecting are final.
type State string

// The states.
const (
	Collecting    State = "collecting"
	Closed        State = "closed"
	Cancelled     State = "cancelled"
	TooFewReports State = "too few reports"
	KeysLost      State = "keys lost"
)

// Intent is what is to become of a collecting run. It is stored before it is
// acted on, so that a crash cannot reopen a run whose last release is under way.
type Intent string

// The intents.
const (
	Collect Intent = ""
	Close   Intent = "close"
	Cancel  Intent = "cancel"
)

// NewRun is a run that is about to start. A time that does not apply is zero.
type NewRun struct {
	Plan                   *plan.Plan
	Query                  string
	WindowStart, WindowEnd time.Time
	Closes, NextRelease    time.Time
}

// Run is one window of a query.
type Run struct {
	ID                     plan.RunID
	Query                  string
	WindowStart, WindowEnd time.Time
	Closes, NextRelease    time.Time
	State                  State
	Intent                 Intent
	// Platform is empty until the enclave has made the run's keys.
	Platform string
	Releases uint32
	Reports  uint64
	Rejected Rejected
}

// Rejected counts the reports that were not counted.
type Rejected struct{ Late, Duplicate, Malformed, Oversized uint64 }

// AddRun starts a run, unless its query has been stopped or already has a run for the window.
func (s *Store) AddRun(ctx context.Context, run NewRun) error {
	return s.writeRuns(ctx, func(t *txn) error { return t.addRun(run) })
}

func (t *txn) addRun(r NewRun) error {
	added, err := t.changed(`INSERT INTO pawpaw_runs (id, query, window_start, window_end, closes, next_release)
		SELECT ?1, name, ?3, ?4, ?5, ?6 FROM pawpaw_queries WHERE name = ?2 AND NOT stopped ON CONFLICT DO NOTHING`,
		r.Plan.ID[:], r.Query, toMillis(r.WindowStart), toMillis(r.WindowEnd), toMillis(r.Closes), toMillis(r.NextRelease))
	if err != nil || added == 0 {
		return err
	}
	return t.exec(`INSERT INTO pawpaw_run_plans (run, plan) VALUES (?1, ?2)`, r.Plan.ID[:], r.Plan.Bytes)
}

const selectRuns = `SELECT id, query, window_start, window_end, closes, next_release, state, intent, platform,
	releases, reports, late, duplicate, malformed, oversized FROM pawpaw_runs `

func scanRun(rows *sql.Rows) (r Run, err error) {
	var id []byte
	var start, end, closes, next int64
	err = rows.Scan(&id, &r.Query, &start, &end, &closes, &next, &r.State, &r.Intent, &r.Platform,
		&r.Releases, &r.Reports, &r.Rejected.Late, &r.Rejected.Duplicate, &r.Rejected.Malformed, &r.Rejected.Oversized)
	copy(r.ID[:], id)
	r.WindowStart, r.WindowEnd, r.Closes, r.NextRelease = fromMillis(start), fromMillis(end), fromMillis(closes), fromMillis(next)
	return r, err
}

// Run returns the run of an id.
func (s *Store) Run(ctx context.Context, id plan.RunID) (Run, error) {
	rows, err := s.db.QueryContext(ctx, selectRuns+`WHERE id = ?1`, id[:])
	return first(collect(rows, err, scanRun))
}

// RunsOf returns a query's runs, oldest first.
func (s *Store) RunsOf(ctx context.Context, query string) ([]Run, error) {
	rows, err := s.db.QueryContext(ctx, selectRuns+`WHERE query = ?1 ORDER BY window_start`, query)
	return collect(rows, err, scanRun)
}

// CollectingRuns returns every run that has not ended, those of the oldest query first.
func (s *Store) CollectingRuns(ctx context.Context) ([]Run, error) {
	rows, err := s.db.QueryContext(ctx, selectRuns+`WHERE state = 'collecting'
		ORDER BY (SELECT submitted FROM pawpaw_queries WHERE name = query), query, window_start`)
	return collect(rows, err, scanRun)
}

// Offer returns a run's plan, and its keys if it has them.
func (s *Store) Offer(ctx context.Context, id plan.RunID) (*devicev1.Run, error) {
	var planBytes, keys []byte
	if err := s.db.QueryRowContext(ctx, `SELECT plan, keys FROM pawpaw_run_plans WHERE run = ?1`, id[:]).Scan(&planBytes, &keys); err != nil {
		return nil, err
	}
	var offer devicev1.Run
	err := proto.Unmarshal(keys, &offer)
	offer.Plan = planBytes
	return &offer, err
}

// SetKeys stores a run's attested keys, after which devices are offered the run.
func (s *Store) SetKeys(ctx context.Context, id plan.RunID, keys []*attestv1.AttestedKey) error {
	encoded, err := proto.Marshal(&devicev1.Run{Keys: keys})
	if err != nil {
		return err
	}
	if len(keys) == 0 {
		return errors.New("the enclave gave the run no key")
	}
	return s.writeRuns(ctx, func(t *txn) error {
		return errors.Join(
			t.exec(`UPDATE pawpaw_run_plans SET keys = ?2 WHERE run = ?1`, id[:], encoded),
			t.exec(`UPDATE pawpaw_runs SET platform = ?2 WHERE id = ?1`, id[:], keys[0].GetEvidence().GetPlatform()))
	})
}

// CloseDueRuns gives the intent Close to each run whose time is up.
func (s *Store) CloseDueRuns(ctx context.Context, now time.Time) error {
	const due = `state = 'collecting' AND intent = '' AND closes BETWEEN 1 AND ?1`
	var found bool
	if err := s.db.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM pawpaw_runs WHERE `+due+`)`, toMillis(now)).Scan(&found); err != nil || !found {
		return err
	}
	return s.writeRuns(ctx, func(t *txn) error { return t.exec(`UPDATE pawpaw_runs SET intent = 'close' WHERE `+due, toMillis(now)) })
}

// EndRun puts a run in a final state with no further release.
func (s *Store) EndRun(ctx context.Context, id plan.RunID, state State) error {
	return s.writeRuns(ctx, func(t *txn) error { return t.endRun(id, state) })
}

func (t *txn) endRun(id plan.RunID, state State) error {
	return errors.Join(
		t.exec(`UPDATE pawpaw_runs SET state = ?2, next_release = 0 WHERE id = ?1 AND state = 'collecting'`, id[:], string(state)),
		t.exec(`DELETE FROM pawpaw_journal WHERE run = ?1`, id[:]))
}

// AddRejected adds to the runs' counts of rejected reports.
func (s *Store) AddRejected(ctx context.Context, counts map[plan.RunID]Rejected) error {
	return s.write(ctx, func(t *txn) error {
		for id, c := range counts {
			const add = `UPDATE pawpaw_runs SET late = late + ?2, duplicate = duplicate + ?3,
				malformed = malformed + ?4, oversized = oversized + ?5 WHERE id = ?1`
			if err := t.exec(add, id[:], c.Late, c.Duplicate, c.Malformed, c.Oversized); err != nil {
				return err
			}
		}
		return nil
	})
}
