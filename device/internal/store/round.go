package store

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// maxAttempts bounds how often SQL is started that never finishes, as when it gets the app killed.
const maxAttempts = 3

// A Draft is a report that has been paid for and can still be replaced, with all that it takes to answer it.
type Draft struct {
	Key  string
	Plan []byte
	Terms
	// Level orders the drafts. None is started until those of lower levels are over.
	Level int
	// Attempts is how often its SQL is known to have been started.
	Attempts int
}

// Terms were fixed before any row was read.
type Terms struct {
	// Suite and PublicKey are the enclave's key, which has been verified.
	Suite     uint32        `json:"suite"`
	PublicKey []byte        `json:"publicKey"`
	Reach     budget.Reach  `json:"reach"`
	Allowance time.Duration `json:"allowance"`
	// Now is the SQL's 'now'. A running clock would let it time the SQL before it.
	Now time.Time `json:"now"`
}

// Sealed is an empty report, and the entry that pays for it.
type Sealed struct {
	Entry Entry
	// Cost is what each of the draft's days is charged.
	Cost   budget.Cost
	Draft  Draft
	Report []byte
}

// Spend opens a round: it records and charges some answers, stores their empty
// reports in batches, and changes the state, all at once.
func (l *Ledger) Spend(ctx context.Context, batches [][]Sealed, change func(*State)) error {
	all := slices.Concat(batches...)
	answers := len(all)
	return l.write(ctx, func() error {
		state, err := l.changeState(func(s *State) {
			s.Answers += int64(answers)
			for _, a := range all {
				for _, days := range a.Draft.Reach.Days {
					s.noteCharged(days)
				}
			}
			change(s)
		})
		if err != nil {
			return err
		}
		for _, batch := range batches {
			id, err := l.addBatch()
			for i := 0; i < len(batch) && err == nil; i++ {
				err = l.spend(batch[i], id, state.Clock.Now)
			}
			if err != nil {
				return err
			}
		}
		// An answer is remembered for good, so most of its size must not be.
		const forgetSQL = "UPDATE entries SET sql = '' WHERE rowid IN (SELECT rowid FROM entries WHERE spent IS NOT NULL ORDER BY spent DESC, rowid DESC LIMIT ? OFFSET ?)"
		return l.exec(forgetSQL, value.Int(int64(answers)), value.Int(maxSQLKept))
	})
}

func (l *Ledger) spend(a Sealed, batch value.Value, now int64) error {
	e := a.Entry
	e.Status, e.Final = Pending, true
	if err := l.put(e, value.Int(now)); err != nil {
		return err
	}
	for _, days := range a.Draft.Reach.Days {
		if err := l.charge(budget.Charge{Span: days, Cost: a.Cost}); err != nil {
			return err
		}
	}
	terms, err := json.Marshal(a.Draft.Terms)
	if err != nil {
		return err
	}
	const draft = "INSERT INTO drafts (key, plan, terms, level) VALUES (?, ?, ?, ?)"
	if err := l.exec(draft, blob(e.Key), value.Blob(a.Draft.Plan), value.Text(string(terms)), value.Int(int64(a.Draft.Level))); err != nil {
		return err
	}
	return l.exec("INSERT INTO outbox VALUES (?, ?, ?, ?)", batch, blob(e.Key), blob(e.Run), value.Blob(a.Report))
}

// Drafts returns those whose SQL is still to run. Within a level, one that has had its turn goes last.
func (l *Ledger) Drafts(ctx context.Context) (drafts []Draft, err error) {
	const query = "SELECT key, plan, terms, level, attempts FROM drafts WHERE NOT done AND attempts < ? ORDER BY level, attempts, rowid"
	err = l.use(ctx, func() error {
		return l.each(query, []value.Value{value.Int(maxAttempts)}, func(row []value.Value) error {
			d := Draft{Key: row[0].Bytes(), Plan: []byte(row[1].Bytes()), Level: int(row[3].Int()), Attempts: int(row[4].Int())}
			if json.Unmarshal([]byte(row[2].Bytes()), &d.Terms) != nil {
				return fmt.Errorf("%w: %s has a draft that cannot be read", ErrDamaged, l.name)
			}
			drafts = append(drafts, d)
			return nil
		})
	})
	return drafts, err
}

// Finished is a draft whose SQL has ended.
type Finished struct {
	Key string
	// Report replaces the empty one. Without it, Reason says why that stays.
	Report []byte
	Reason string
}

// Started is a draft whose SQL is about to run. The zero Started is none.
type Started struct {
	Key string
	// Reason, if set, says why the report is empty should this attempt be the last.
	Reason string
}

// Progress records the drafts that have finished, and that the SQL of one more has started.
func (l *Ledger) Progress(ctx context.Context, finished []Finished, started Started) error {
	return l.write(ctx, func() error {
		for _, f := range finished {
			// Once the round is closed there is no draft, and the report may have been sent.
			if err := l.exec("UPDATE drafts SET done = 1 WHERE key = ? AND NOT done", blob(f.Key)); err != nil {
				return err
			} else if l.conn.Changes() == 0 {
				continue
			}
			err := l.exec("UPDATE entries SET reason = ? WHERE key = ?", value.Text(f.Reason), blob(f.Key))
			if err == nil && f.Report != nil {
				err = l.exec("UPDATE outbox SET sealed = ? WHERE key = ?", value.Blob(f.Report), blob(f.Key))
			}
			if err != nil {
				return err
			}
		}
		err := l.exec("UPDATE drafts SET attempts = attempts + 1 WHERE key = ?", blob(started.Key))
		if err != nil || l.conn.Changes() == 0 || started.Reason == "" {
			return err
		}
		return l.exec("UPDATE entries SET reason = ? WHERE key = ?", value.Text(started.Reason), blob(started.Key))
	})
}

// CloseRound makes the stored reports the only bytes that the device will ever send for their runs.
func (s *Store) CloseRound(ctx context.Context, change func(*State)) error {
	err := s.Ledger.write(ctx, func() error {
		if err := s.Ledger.exec("DELETE FROM drafts"); err != nil {
			return err
		}
		// A copy of the ledger from before now could seal them again, so it must count as older.
		_, err := s.Ledger.changeState(func(s *State) { s.Answers++; change(s) })
		return err
	})
	if err != nil {
		return err
	}
	return s.CrossCheck(ctx)
}
