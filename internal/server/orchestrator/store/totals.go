package store

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
)

// Totals are what a query's ended runs add up to, so that nothing but a result has to read those
// runs. A run is settled once it has been added. The fields' names are stored.
type Totals struct {
	// These include the runs that have expired.
	Runs, Reports, Releases uint64
	Rejected                Rejected
	Answered                budget.Spans `json:",omitempty"`
	Baseline                demand.Baseline
	Platform                string
	// Expired is how many have, and LastExpired is when the newest of those windows starts.
	Expired     uint64
	LastExpired time.Time `json:",omitzero"`

	// The rest are of the runs that are kept. A Counted one had all the reports that it would get, and was meant to have a result.
	Counted, Capped uint64
	Released        budget.Spans `json:",omitempty"`
	Low, Lost       Notable
	// NewestLow says that the last run to be counted had far fewer reports than usual.
	NewestLow bool
	// KeptThreshold is the highest that a release had for old apps, and Kept is how many runs had one.
	KeptThreshold uint32
	Kept          uint64
}

// Notable counts the runs that have some fault, and names the newest few, oldest first.
type Notable struct {
	Count  uint64
	Newest []Note `json:",omitempty"`
}

// A Note is one run. Usual is as in Run.
type Note struct {
	WindowStart    time.Time
	Reports, Usual uint64
}

func (n *Notable) add(run Run) {
	const named = 5
	n.Count, n.Newest = n.Count+1, append(n.Newest, Note{run.WindowStart, run.Reports, run.Usual})
	slices.SortFunc(n.Newest, func(a, b Note) int { return a.WindowStart.Compare(b.WindowStart) })
	n.Newest = n.Newest[max(0, len(n.Newest)-named):]
}

func (n *Notable) remove(run Run) {
	n.Count--
	n.Newest = slices.DeleteFunc(n.Newest, func(note Note) bool { return note.WindowStart.Equal(run.WindowStart) })
}

func (r Run) counted() bool { return r.State == Closed || r.State == TooFewReports }

// Answered reports whether some device has sent a report, counted or not.
func (r Run) Answered() bool { return r.Reports > 0 || r.Rejected != Rejected{} }

// Plus adds two counts.
func (r Rejected) Plus(o Rejected) Rejected {
	return Rejected{r.Late + o.Late, r.Duplicate + o.Duplicate, r.Malformed + o.Malformed, r.Oversized + o.Oversized}
}

// withWindow stays short by closing its earliest gaps, which can only overstate what devices have spent.
func withWindow(spans budget.Spans, run Run) budget.Spans {
	const most = 400
	// A run with no window stands as the first millisecond.
	if spans = spans.With(budget.Span{Start: toMillis(run.WindowStart), End: max(toMillis(run.WindowEnd), 1)}); len(spans) > most {
		spans = spans.With(spans[:2].Hull())
	}
	return spans
}

// add takes a run that has ended, and sets its Usual.
func (t *Totals) add(run *Run) {
	t.Runs, t.Reports, t.Releases, t.Rejected = t.Runs+1, t.Reports+run.Reports, t.Releases+uint64(run.Releases), t.Rejected.Plus(run.Rejected)
	t.Platform = result.WeakerPlatform(t.Platform, run.Platform)
	if run.Answered() {
		t.Answered = withWindow(t.Answered, *run)
	}
	if run.Releases > 0 {
		t.Released = withWindow(t.Released, *run)
	}
	if run.Releases > 0 && run.KeptThreshold > 0 {
		t.KeptThreshold, t.Kept = max(t.KeptThreshold, run.KeptThreshold), t.Kept+1
	}
	if run.Capped {
		t.Capped++
	}
	if run.State == KeysLost {
		t.Lost.add(*run)
	}
	if run.counted() {
		t.Counted, run.Usual = t.Counted+1, t.Baseline.Judge(run.Reports)
		if t.NewestLow = run.Usual > 0; t.NewestLow {
			t.Low.add(*run)
		}
	}
}

// expire takes a run that has been added.
func (t *Totals) expire(run Run) {
	if t.Expired++; run.WindowStart.After(t.LastExpired) {
		t.LastExpired = run.WindowStart
	}
	end := toMillis(run.WindowEnd)
	if t.Released = slices.DeleteFunc(t.Released, func(s budget.Span) bool { return s.End <= end }); len(t.Released) > 0 {
		t.Released[0].Start = max(t.Released[0].Start, end)
	}
	if run.Releases > 0 && run.KeptThreshold > 0 {
		if t.Kept--; t.Kept == 0 {
			t.KeptThreshold = 0
		}
	}
	if run.Capped {
		t.Capped--
	}
	if run.State == KeysLost {
		t.Lost.remove(run)
	}
	if run.counted() {
		t.Counted--
	}
	if run.Usual > 0 {
		t.Low.remove(run)
	}
}

// changeTotals applies some runs to their queries' totals, in the order given. Whatever changes
// totals first locks the runs in the order of their ids, so that two nodes do not deadlock.
func (t *txn) changeTotals(runs []Run, change func(*Totals, *Run)) error {
	byQuery := map[string][]*Run{}
	for i, run := range runs {
		byQuery[run.Query] = append(byQuery[run.Query], &runs[i])
	}
	for _, query := range slices.Sorted(maps.Keys(byQuery)) {
		var content []byte
		var totals Totals
		err := t.row(`INSERT INTO pawpaw_totals AS t (query, reports, content) VALUES (?1, 0, ?2)
			ON CONFLICT (query) DO UPDATE SET reports = t.reports RETURNING content`, query, []byte("{}")).Scan(&content)
		if err != nil {
			return err
		} else if err := json.Unmarshal(content, &totals); err != nil {
			return err
		}
		for _, run := range byQuery[query] {
			change(&totals, run)
		}
		if content, err = json.Marshal(totals); err != nil {
			return err
		}
		if err := t.exec(`UPDATE pawpaw_totals SET reports = ?2, content = ?3 WHERE query = ?1`, query, totals.Reports, content); err != nil {
			return err
		}
	}
	return nil
}

// lockRuns applies an update to each run, and returns those that it changed, in the order given.
// It reads again what can change in a run that has ended.
func (t *txn) lockRuns(runs []Run, update string, args ...any) ([]Run, error) {
	locked := map[plan.RunID]Run{}
	for _, r := range slices.SortedFunc(slices.Values(runs), func(a, b Run) int { return bytes.Compare(a.ID[:], b.ID[:]) }) {
		err := t.row(update+` RETURNING query, late, duplicate, malformed, oversized`, append([]any{r.ID[:]}, args...)...).
			Scan(&r.Query, &r.Rejected.Late, &r.Rejected.Duplicate, &r.Rejected.Malformed, &r.Rejected.Oversized)
		if err == nil {
			locked[r.ID] = r
		} else if !errors.Is(err, sql.ErrNoRows) {
			return nil, err
		}
	}
	var changed []Run
	for _, r := range runs {
		if r, ok := locked[r.ID]; ok {
			changed = append(changed, r)
		}
	}
	return changed, nil
}

const (
	// runsAtOnce bounds a transaction, so that no upload waits long behind it.
	runsAtOnce = 250
	// recordLife is how long the keepers remember an ended run. Until then a database
	// that has lost its last commits can still have the stored release opened.
	recordLife = 7 * 24 * time.Hour
)

// SettleRuns adds some of the runs that have ended to their queries' totals.
func (s *Store) SettleRuns(ctx context.Context, now time.Time) (done bool, err error) {
	// Each window is judged by those before it, so it waits for them, unless one is a day overdue.
	ended, err := s.runs(ctx, `id IN (
		WITH awaited AS MATERIALIZED (SELECT query, window_start FROM pawpaw_runs WHERE state = 'collecting' AND closes > ?1)
		SELECT id FROM pawpaw_runs r WHERE settled = 0 AND state <> 'collecting'
			AND NOT EXISTS (SELECT 1 FROM awaited a WHERE a.query = r.query AND a.window_start < r.window_start)
		ORDER BY query, window_start LIMIT ?2)`, toMillis(now.Add(-24*time.Hour)), runsAtOnce)
	if err != nil || len(ended) == 0 {
		return err == nil, err
	}
	return len(ended) < runsAtOnce, s.write(ctx, func(t *txn) error {
		runs, err := t.lockRuns(ended, `UPDATE pawpaw_runs SET settled = ?2 WHERE id = ?1 AND settled = 0`, toMillis(now))
		if err != nil {
			return err
		} else if err := t.changeTotals(runs, (*Totals).add); err != nil {
			return err
		}
		for _, run := range runs {
			if err := t.exec(`INSERT INTO pawpaw_keeper_records (run, due, build) VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING`, run.ID[:], run.recordDue(now), string(run.Build)); err != nil {
				return err
			}
			if run.Usual > 0 {
				if err := t.exec(`UPDATE pawpaw_runs SET usual = ?2 WHERE id = ?1`, run.ID[:], run.Usual); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// recordDue returns when the keepers are to forget a run that ends now.
func (r Run) recordDue(now time.Time) int64 {
	return max(toMillis(now.Add(recordLife)), r.mayRestartUntil())
}

// mayRestartUntil returns until when a database from a backup could start the run again. The keepers' record
// must stop that: the run would lack the devices that have answered, and pass for the whole window.
func (r Run) mayRestartUntil() int64 {
	if !r.Repeats {
		return 0
	}
	return toMillis(r.Closes)
}

// AddRejected adds to the runs' counts of rejected reports.
func (s *Store) AddRejected(ctx context.Context, counts map[plan.RunID]Rejected) error {
	return s.write(ctx, func(t *txn) error {
		var settled []Run
		for _, id := range slices.SortedFunc(maps.Keys(counts), func(a, b plan.RunID) int { return bytes.Compare(a[:], b[:]) }) {
			run, c := Run{Rejected: counts[id]}, counts[id]
			var start, end, at int64
			err := t.row(`UPDATE pawpaw_runs SET late = late + ?2, duplicate = duplicate + ?3, malformed = malformed + ?4, oversized = oversized + ?5
				WHERE id = ?1 RETURNING query, window_start, window_end, settled`, id[:], c.Late, c.Duplicate, c.Malformed, c.Oversized).Scan(&run.Query, &start, &end, &at)
			if err != nil && !errors.Is(err, sql.ErrNoRows) {
				return err
			}
			if run.WindowStart, run.WindowEnd = fromMillis(start), fromMillis(end); at != 0 {
				settled = append(settled, run)
			}
		}
		return t.changeTotals(settled, func(t *Totals, run *Run) {
			t.Rejected, t.Answered = t.Rejected.Plus(run.Rejected), withWindow(t.Answered, *run)
		})
	})
}
