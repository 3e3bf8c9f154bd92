package store

import (
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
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
	Query, Serial          string
	WindowStart, WindowEnd time.Time
	Closes, NextRelease    time.Time
	Shards                 uint32
	// These are as in Run.
	Mechanism     planv1.Mechanism
	KeptThreshold uint32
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
	// Build is set once, before the keys are made. Until then, Strangers are the builds known never to have had the run.
	Build     Build
	Strangers []Build
	Releases  uint32
	Reports   uint64
	Rejected  Rejected
	// Capped is set if the run was closed for having too many keys.
	Capped bool
	// Mechanism is that of its releases, or before the first, the one expected.
	Mechanism planv1.Mechanism
	// KeptThreshold is what its plan's threshold was raised to for the sake of old apps, or zero.
	KeptThreshold uint32
	Shards        []Shard
	// Settled is set once it is in its query's Totals. Usual is then set if it had far fewer reports than that.
	Settled bool
	Usual   uint64
	// These are its query's.
	TimeZone string
	Repeats  bool
}

// Rejected counts the reports that were not counted.
type Rejected struct{ Late, Duplicate, Malformed, Oversized uint64 }

// AddRun starts a run, unless its query has been stopped or already has a run for the window.
func (s *Store) AddRun(ctx context.Context, run NewRun) error {
	return s.writeRuns(ctx, func(t *txn) error { return t.addRun(run) })
}

func (t *txn) addRun(r NewRun) error {
	// The update locks the query, so that StopQuery either comes first or sees the run.
	if open, err := t.changed(`UPDATE pawpaw_queries SET stopped = FALSE WHERE name = ?1 AND serial = ?2 AND NOT stopped`, r.Query, r.Serial); err != nil || open == 0 {
		return err
	}
	added, err := t.changed(`INSERT INTO pawpaw_runs (id, query, window_start, window_end, closes, next_release, mechanism, kept_threshold)
		VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT DO NOTHING`,
		r.Plan.ID[:], r.Query, toMillis(r.WindowStart), toMillis(r.WindowEnd), toMillis(r.Closes), toMillis(r.NextRelease),
		int64(r.Mechanism), r.KeptThreshold)
	if err != nil || added == 0 {
		return err
	}
	for shard := range r.Shards {
		// The run's hash picks the first shard's database, and the others follow in turn.
		const add = `INSERT INTO pawpaw_shards (run, shard, journal) VALUES (?1, ?2, coalesce(1 + ?3 % nullif(` + usedDatabases + `, 0), 0))`
		if err := t.exec(add, r.Plan.ID[:], shard, int64(binary.BigEndian.Uint32(r.Plan.ID[:]))+int64(shard)); err != nil {
			return err
		}
	}
	return t.exec(`INSERT INTO pawpaw_run_plans (run, plan) VALUES (?1, ?2)`, r.Plan.ID[:], r.Plan.Bytes)
}

// runs reads runs with their shards in one statement, so that they agree.
func (s *Store) runs(ctx context.Context, where string, args ...any) (runs []Run, err error) {
	err = s.each(ctx, func(rows *sql.Rows) error {
		var r Run
		var sh Shard
		var id []byte
		var start, end, closes, next int64
		var strangers string
		err := rows.Scan(&id, &r.Query, &start, &end, &closes, &next, &r.State, &r.Intent, &r.Platform, &r.Build, &strangers, &r.Releases, &r.Capped, &r.Mechanism, &r.KeptThreshold, &r.Settled, &r.Usual, &r.TimeZone, &r.Repeats,
			&r.Rejected.Late, &r.Rejected.Duplicate, &r.Rejected.Malformed, &r.Rejected.Oversized,
			&sh.Index, &sh.Owner, &sh.Ready, &sh.Trouble, &sh.Reports, &sh.Covered, &sh.Cut, &sh.Journal)
		if copy(r.ID[:], id); len(runs) == 0 || runs[len(runs)-1].ID != r.ID {
			r.WindowStart, r.WindowEnd, r.Closes, r.NextRelease = fromMillis(start), fromMillis(end), fromMillis(closes), fromMillis(next)
			for b := range strings.FieldsSeq(strangers) {
				r.Strangers = append(r.Strangers, Build(b))
			}
			runs = append(runs, r)
		}
		run := &runs[len(runs)-1]
		run.Shards, run.Reports = append(run.Shards, sh), run.Reports+sh.Reports
		return err
	}, `SELECT id, query, window_start, window_end, closes, next_release, state, intent, platform, build, strangers, releases, capped, mechanism, kept_threshold, settled > 0, usual, time_zone, repeats,
		late, duplicate, malformed, oversized, shard, owner, ready, trouble, reports, covered, cut, journal
		FROM pawpaw_runs JOIN pawpaw_queries ON name = query JOIN pawpaw_shards ON run = id
		WHERE `+where+` ORDER BY submitted, query, window_start, shard`, args...)
	return runs, err
}

// Run returns the run of an id.
func (s *Store) Run(ctx context.Context, id plan.RunID) (Run, error) {
	return first(s.runs(ctx, `id = ?1`, id[:]))
}

// CollectingRuns returns every run that has not ended, those of the oldest query first.
func (s *Store) CollectingRuns(ctx context.Context) ([]Run, error) {
	return s.runs(ctx, `state = 'collecting'`)
}

// RunsOwnedBy returns the CollectingRuns of which a node has a shard, each with only that node's shards and their reports.
func (s *Store) RunsOwnedBy(ctx context.Context, node string) ([]Run, error) {
	return s.runs(ctx, `state = 'collecting' AND owner = ?1`, node)
}

// Stopped says, of each of some runs that exists, whether it has stopped taking reports.
func (s *Store) Stopped(ctx context.Context, ids []plan.RunID) (map[plan.RunID]bool, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	marks, args := make([]string, len(ids)), make([]any, len(ids))
	for i := range ids {
		marks[i], args[i] = fmt.Sprint("?", i+1), ids[i][:]
	}
	stopped := map[plan.RunID]bool{}
	return stopped, s.each(ctx, func(rows *sql.Rows) error {
		var id []byte
		var has bool
		err := rows.Scan(&id, &has)
		run, _ := plan.ParseRunID(id)
		stopped[run] = has
		return err
	}, `SELECT id, state <> 'collecting' OR intent <> '' FROM pawpaw_runs WHERE id IN (`+strings.Join(marks, ", ")+`)`, args...)
}

// Offer returns a run's plan, and its keys if it has them.
func (s *Store) Offer(ctx context.Context, id plan.RunID) (*devicev1.Run, error) {
	return first(all(ctx, s, func(rows *sql.Rows) (*devicev1.Run, error) {
		var offer devicev1.Run
		var planBytes, keys []byte
		err := errors.Join(rows.Scan(&planBytes, &keys), proto.Unmarshal(keys, &offer))
		offer.Plan = planBytes
		return &offer, err
	}, `SELECT plan, keys FROM pawpaw_run_plans WHERE run = ?1`, id[:]))
}

// SetKeys stores a run's attested keys, after which devices are offered the run.
func (s *Store) SetKeys(ctx context.Context, l Lease, keys []*attestv1.AttestedKey) error {
	encoded, err := proto.Marshal(&devicev1.Run{Keys: keys})
	if err != nil {
		return err
	}
	if len(keys) == 0 {
		return errors.New("the enclave gave the run no key")
	}
	return s.writeRuns(ctx, l.fenced(func(t *txn) error {
		return errors.Join(
			t.exec(`UPDATE pawpaw_run_plans SET keys = ?2 WHERE run = ?1`, l.Run[:], encoded),
			t.exec(`UPDATE pawpaw_runs SET platform = ?2 WHERE id = ?1`, l.Run[:], keys[0].GetEvidence().GetPlatform()))
	}))
}

// CloseDueRuns gives the intent Close to each run whose time is up.
func (s *Store) CloseDueRuns(ctx context.Context, now time.Time) error {
	const due = `state = 'collecting' AND intent = '' AND closes BETWEEN 1 AND ?1`
	if found, err := one[bool](ctx, s, `SELECT EXISTS (SELECT 1 FROM pawpaw_runs WHERE `+due+`)`, toMillis(now)); err != nil || !found {
		return err
	}
	return s.writeRuns(ctx, func(t *txn) error { return t.exec(`UPDATE pawpaw_runs SET intent = 'close' WHERE `+due, toMillis(now)) })
}

// CapRun gives the intent Close to a run that has too many keys.
func (s *Store) CapRun(ctx context.Context, id plan.RunID) error {
	return s.writeRuns(ctx, func(t *txn) error {
		return t.exec(`UPDATE pawpaw_runs SET intent = 'close', capped = TRUE WHERE id = ?1 AND state = 'collecting' AND intent = ''`, id[:])
	})
}

// EndRun puts a run in a final state with no further release.
func (s *Store) EndRun(ctx context.Context, l Lease, state State) error {
	return s.writeRuns(ctx, l.fenced(func(t *txn) error { return t.endRun(l.Run, state) }))
}

// endRun leaves the reports' ids, which can be many, to ForgetIDs, and journal databases to TendJournals.
func (t *txn) endRun(id plan.RunID, state State) error {
	return errors.Join(
		t.exec(`UPDATE pawpaw_shards SET owner = '', epoch = epoch + 2, ready = FALSE, trouble = '' WHERE run = ?1`, id[:]),
		t.exec(`UPDATE pawpaw_runs SET state = ?2, next_release = 0 WHERE id = ?1 AND state = 'collecting'`, id[:], string(state)),
		t.exec(`DELETE FROM pawpaw_journal WHERE run = ?1`, id[:]),
		t.exec(`DELETE FROM pawpaw_blobs WHERE run = ?1 AND (name LIKE 'snapshot %' OR name = ?2)`, id[:], sealedName))
}
