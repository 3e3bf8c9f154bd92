package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/gofrs/flock"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Repair replaces whichever databases cannot be read with key. A new ledger
// starts with its budget spent, because nobody knows what the old one held.
func Repair(ctx context.Context, dir string, key []byte, rows RowsConfig) (err error) {
	s := &Store{dir: dir}
	whole := flock.New(s.path(openLock))
	defer whole.Close()
	if locked, err := whole.TryLock(); err != nil {
		return classify(err)
	} else if !locked {
		return fmt.Errorf("%w: close it, in every process, before repairing it", ErrBusy)
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if _, err := s.checkMarker(key); err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrWrongKey) {
		return err
	}

	// The ledger goes first, while the rows can still bear witness against it.
	existing, fresh := opening{key: key, now: rows.Now(), repairing: true}, opening{key: key, repairing: true, create: true}
	var w witness
	var answered []value.Value
	s.Rows, err = openRows(ctx, s.path(rowsFile), existing, rows)
	if err == nil {
		w, err = s.Rows.witnessed(ctx)
	}
	if err == nil {
		if answered, err = s.Rows.answered(ctx); err != nil {
			w.recall = recallsNone
		}
	}
	if err == nil {
		err = s.Rows.verify(ctx)
	}
	rowsDamaged := errors.Is(err, ErrDamaged)
	if err != nil && !rowsDamaged {
		return err
	}
	if err := s.repairLedger(ctx, existing, w, answered); err != nil {
		return err
	}
	if rowsDamaged {
		if s.Rows != nil {
			_ = s.Rows.close() // it is about to be removed
		}
		if err := removeDatabase(s.path(rowsFile)); err != nil {
			return err
		}
		if s.Rows, err = openRows(ctx, s.path(rowsFile), fresh, rows); err != nil {
			return err
		}
	}
	return s.writeMarker(key)
}

func (s *Store) repairLedger(ctx context.Context, o opening, w witness, answered []value.Value) error {
	path := s.path(ledgerFile)
	old, err := openLedger(ctx, path, o)
	if err == nil {
		var state State
		if state, err = old.State(ctx); err == nil && state.Answers < w.answers {
			err = ErrDamaged
		}
		err = errors.Join(err, old.verify(ctx), old.close())
	}
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	// It is built aside, so that a crash cannot leave a ledger with a fresh budget.
	draft := path + ".new"
	if err := removeDatabase(draft); err != nil {
		return err
	}
	o.create = true
	fresh, err := openLedger(ctx, draft, o)
	if err != nil {
		return err
	}
	if err := errors.Join(fresh.markLost(ctx, o.now, w, answered), fresh.close()); err != nil {
		return err
	}
	if err := removeIfPresent(path + "-journal"); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// Everything is the cost that stands for a budget which nobody knows.
const Everything = 1e300

// lostDays returns the days that the damaged ledger may have charged: the past, and any that a wrong clock took
// it to. A power cut can cost the witness its newest. If the clock has leapt, the time that it skipped is not lost.
func (w witness) lostDays(now int64) budget.Spans {
	past := budget.Span{Start: -1 << 62, End: budget.Span{End: min(cmp.Or(w.believed, now), now) + 1}.Days().End}
	return w.charged.With(past).With(budget.Span{Start: now - MaxRetention.Milliseconds(), End: now + 1}.Days())
}

// markLost spends all that the damaged ledger may have, and doubts the runs that it answered.
func (l *Ledger) markLost(ctx context.Context, now time.Time, w witness, answered []value.Value) error {
	return l.write(ctx, func() error {
		lost := w.lostDays(now.UnixMilli())
		_, err := l.changeState(func(s *State) { s.Lost, s.Blind, s.Answers, s.Charged = true, w.recall != recallsAll, w.answers, lost })
		if err != nil {
			return err
		}
		for _, days := range lost {
			if err := l.charge(budget.Charge{Span: days, Cost: budget.Cost{Epsilon: Everything, Delta: Everything}}); err != nil {
				return err
			}
		}
		if err := l.insertEach("INSERT INTO doubted VALUES (?)", answered); err != nil {
			return err
		}
		return l.put(Entry{
			Key: "lost", At: now, Status: Repaired, Epsilon: Everything, Delta: Everything, Final: true,
			Reason: "the record of earlier answers was damaged, so the whole budget counts as spent",
		}, value.Int(0))
	})
}

func removeDatabase(path string) (err error) {
	for _, suffix := range []string{"-journal", "-wal", "-shm", ""} {
		err = errors.Join(err, removeIfPresent(path+suffix))
	}
	return err
}
