package store

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A witness is what the rows' database remembers of the ledger, in case that is lost or swapped for an older one.
type witness struct {
	// answers is State.Answers, and horizon is the end of the last day that has been charged.
	answers, horizon int64
	recall           recall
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
		w.horizon, err = s.Ledger.number("SELECT max(until) FROM charges")
		return err
	})
	if err != nil {
		return err
	}
	return s.Rows.write(ctx, func() error {
		if err := s.Rows.insertEach("INSERT OR IGNORE INTO answered VALUES (?)", hashes); err != nil {
			return err
		}
		const update = "UPDATE facts SET answers = max(answers, ?), horizon = max(horizon, ?), recall = ?"
		return s.Rows.exec(update, value.Int(w.answers), value.Int(w.horizon), value.Int(int64(w.recall)))
	})
}

func (r *Rows) witnessed(ctx context.Context) (w witness, err error) {
	err = r.use(ctx, func() error {
		return r.each("SELECT answers, horizon, recall FROM facts", nil, func(row []value.Value) error {
			w = witness{row[0].Int(), row[1].Int(), recall(row[2].Int())}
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
