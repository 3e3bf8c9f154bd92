package store

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A witness is what the rows' database remembers of the ledger, in case that is lost or swapped for an older one.
type witness struct {
	// answers and charged are the State's.
	answers int64
	charged budget.Spans
	recall  recall
	// believed is the last time that the rows' clock has taken as true, or zero.
	believed int64
}

// recall says which of the answered runs a witness has the hashes of.
type recall int64

const (
	recallsNone recall = iota
	recallsSome
	recallsAll
)

// hashBytes is about what one hash takes in the file.
const hashBytes = 16

// hash shortens an entry's key. Two that collide can only cause a refusal.
func hash(key string) value.Value {
	var head [8]byte
	copy(head[:], key)
	return value.Int(int64(binary.BigEndian.Uint64(head[:])))
}

// CrossCheck notices a ledger that has been swapped for an older one, and brings the witness up to date.
func (s *Store) CrossCheck(ctx context.Context) error {
	// The witness is read first, because another process may be adding answers.
	w, err := s.Rows.witnessed(ctx)
	if err != nil {
		return err
	}
	state, err := s.Ledger.State(ctx)
	switch {
	case err != nil:
		return err
	case state.Answers < w.answers:
		return fmt.Errorf("%w: %s has %d answers, but had %d", ErrDamaged, ledgerFile, state.Answers, w.answers)
	case state.Answers == w.answers && w.recall != recallsNone:
		return nil
	}
	newest := state.Answers - w.answers
	if w.recall == recallsNone {
		newest = -1
	}
	var hashes []value.Value
	var charged []byte
	err = s.Ledger.use(ctx, func() (err error) {
		// The state is read again, so that it belongs with the keys.
		fresh, _, err := s.Ledger.readState()
		if err != nil {
			return err
		}
		if newest >= 0 {
			newest += fresh.Answers - state.Answers
		} else if hashes, err = s.Ledger.column("SELECT hash FROM doubted"); err != nil {
			return err
		}
		keys, err := s.Ledger.column("SELECT key FROM entries WHERE spent IS NOT NULL ORDER BY rowid DESC LIMIT ?", value.Int(newest))
		if err != nil {
			return err
		}
		for _, key := range keys {
			hashes = append(hashes, hash(key.Bytes()))
		}
		if w.answers, w.recall = fresh.Answers, recallsAll; fresh.Blind {
			w.recall = recallsSome
		}
		charged, err = json.Marshal(fresh.Charged)
		return err
	})
	if err != nil {
		return err
	}
	return s.Rows.write(ctx, func() error {
		if err := s.Rows.insertEach("INSERT OR IGNORE INTO answered VALUES (?)", hashes); err != nil {
			return err
		}
		const update = "UPDATE facts SET answers = max(answers, ?1), charged = iif(?1 < answers, charged, ?2), recall = ?3"
		return s.Rows.exec(update, value.Int(w.answers), value.Text(string(charged)), value.Int(int64(w.recall)))
	})
}

func (r *Rows) witnessed(ctx context.Context) (w witness, err error) {
	err = r.use(ctx, func() error {
		c, err := r.storedClock()
		if err != nil {
			return err
		}
		return r.each("SELECT answers, charged, recall FROM facts", nil, func(row []value.Value) error {
			w = witness{answers: row[0].Int(), recall: recall(row[2].Int()), believed: c.believed()}
			if json.Unmarshal([]byte(row[1].Bytes()), &w.charged) != nil {
				return errUnreadable
			}
			return nil
		})
	})
	return w, err
}

func (r *Rows) answered(ctx context.Context) (hashes []value.Value, err error) {
	err = r.use(ctx, func() error {
		hashes, err = r.column("SELECT hash FROM answered")
		return err
	})
	return hashes, err
}
