package store

import (
	"context"
	"errors"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// These keep a server that lists endless runs from filling the disk.
const maxRefusals, maxSQLKept = 1000, 1000

// Status is what became of a run. The words are stored.
type Status string

// The statuses.
const (
	Refused  Status = "refused"
	Pending  Status = "pending"
	Answered Status = "answered"
	Unsent   Status = "not counted"
	Repaired Status = "repaired"
)

// Entry is the ledger's record of one run.
type Entry struct {
	// Key is the same for every plan of one query and window.
	Key, Run        string
	At              time.Time
	Query, SQL      string
	Status          Status
	Reason          string
	Model, Platform string
	Epsilon, Delta  float64
	EpsilonLeft     float64
	// Final means that the run is never to be answered again.
	Final bool
}

func blob(s string) value.Value { return value.Blob([]byte(s)) }

var errFinal = errors.New("the run has been answered already")

// put stores an entry, in place of any refusal of the same run.
func (l *Ledger) put(e Entry, spent value.Value) error {
	if err := l.exec("DELETE FROM entries WHERE key = ? AND NOT final", blob(e.Key)); err != nil {
		return err
	}
	var final int64
	if e.Final {
		final = 1
	}
	err := l.exec("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
		blob(e.Key), blob(e.Run), value.Int(e.At.UnixMilli()), value.Text(e.Query), value.Text(e.SQL),
		value.Text(string(e.Status)), value.Text(e.Reason), value.Text(e.Model), value.Text(e.Platform),
		value.Real(e.Epsilon), value.Real(e.Delta), value.Real(e.EpsilonLeft), value.Int(final), spent)
	if err == nil && l.conn.Changes() == 0 {
		return errFinal
	}
	return err
}

// Refuse records refusals, and that a repaired ledger has now seen the open runs. A blind
// one goes on looking for as long as a row is kept, because one list can leave a run out.
func (l *Ledger) Refuse(ctx context.Context, entries []Entry) error {
	return l.write(ctx, func() error {
		for _, e := range entries {
			if err := l.put(e, value.Value{}); err != nil && !errors.Is(err, errFinal) {
				return err
			}
		}
		if _, err := l.changeState(func(s *State) { s.Lost = s.Lost && s.Blind && s.Clock.Now < MaxRetention.Milliseconds() }); err != nil {
			return err
		}
		return l.exec("DELETE FROM entries WHERE rowid IN (SELECT rowid FROM entries WHERE NOT final ORDER BY rowid DESC LIMIT -1 OFFSET ?)", value.Int(maxRefusals))
	})
}

// Standing is whether a run may be answered.
type Standing int64

// The standings. A Doubted run was answered before the store was repaired.
const (
	Unanswered Standing = iota
	Doubted
	Final
)

// Standing returns a run's standing.
func (l *Ledger) Standing(ctx context.Context, key string) (standing Standing, err error) {
	const query = "SELECT iif((SELECT final FROM entries WHERE key = ?), 2, EXISTS (SELECT 1 FROM doubted WHERE hash = ?))"
	err = l.use(ctx, func() error {
		n, err := l.number(query, blob(key), hash(key))
		standing = Standing(n)
		return err
	})
	return standing, err
}

// Spending is what some answers cost.
type Spending struct {
	Answers int
	budget.Cost
}

// SpentAfter returns the cost of the answers after a time on the budget's clock.
func (l *Ledger) SpentAfter(ctx context.Context, ms int64) (s Spending, err error) {
	const query = "SELECT count(*), total(epsilon), total(delta) FROM entries WHERE spent > ?"
	err = l.use(ctx, func() error {
		return l.each(query, []value.Value{value.Int(ms)}, func(row []value.Value) error {
			s = Spending{Answers: int(row[0].Int()), Cost: budget.Cost{Epsilon: number(row[1]), Delta: number(row[2])}}
			return nil
		})
	})
	return s, err
}

// Charges returns what has been charged to the rows of a span.
func (l *Ledger) Charges(ctx context.Context, span budget.Span) (charges budget.Charges, err error) {
	const query = "SELECT max(since, ?1) AS s, until, total(epsilon), total(delta), total(mu_squared) FROM charges WHERE until > ?1 AND since < ?2 GROUP BY s, until"
	err = l.use(ctx, func() error {
		return l.each(query, []value.Value{value.Int(span.Start), value.Int(span.End)}, func(row []value.Value) error {
			charges = append(charges, budget.Charge{Span: budget.Span{Start: row[0].Int(), End: row[1].Int()}, Cost: budget.Cost{Epsilon: number(row[2]), Delta: number(row[3]), MuSquared: number(row[4])}})
			return nil
		})
	})
	return charges, err
}

func (l *Ledger) charge(c budget.Charge) error {
	return l.exec("INSERT INTO charges VALUES (?, ?, ?, ?, ?)", value.Int(c.Start), value.Int(c.End), value.Real(c.Epsilon), value.Real(c.Delta), value.Real(c.MuSquared))
}

func number(v value.Value) float64 {
	f, _ := v.Number()
	return f
}

// AnsweredQueries returns the names of the queries that the device has sealed a report to.
func (l *Ledger) AnsweredQueries(ctx context.Context) (names []string, err error) {
	err = l.use(ctx, func() error {
		return l.each("SELECT DISTINCT query FROM entries WHERE spent IS NOT NULL AND query != ''", nil, func(row []value.Value) error {
			names = append(names, row[0].Bytes())
			return nil
		})
	})
	return names, err
}

// History returns every entry that has not been erased, oldest first.
func (l *Ledger) History(ctx context.Context) (entries []Entry, err error) {
	err = l.use(ctx, func() error {
		entries, err = l.entries("status != '' ORDER BY rowid")
		return err
	})
	return entries, err
}

// Entries returns the entries that have some keys.
func (l *Ledger) Entries(ctx context.Context, keys []string) (entries []Entry, err error) {
	err = l.read(ctx, func() error {
		for _, key := range keys {
			found, err := l.entries("status != '' AND key = ?", blob(key))
			if err != nil {
				return err
			}
			entries = append(entries, found...)
		}
		return nil
	})
	return entries, err
}

func (l *Ledger) entries(where string, args ...value.Value) (entries []Entry, err error) {
	const columns = "SELECT key, run, at, query, sql, status, reason, model, platform, epsilon, delta, epsilon_left, final FROM entries WHERE "
	err = l.each(columns+where, args, func(row []value.Value) error {
		entries = append(entries, Entry{
			Key: row[0].Bytes(), Run: row[1].Bytes(), At: time.UnixMilli(row[2].Int()), Query: row[3].Bytes(), SQL: row[4].Bytes(),
			Status: Status(row[5].Bytes()), Reason: row[6].Bytes(), Model: row[7].Bytes(), Platform: row[8].Bytes(),
			Epsilon: number(row[9]), Delta: number(row[10]), EpsilonLeft: number(row[11]), Final: row[12].Int() != 0,
		})
		return nil
	})
	return entries, err
}
