package store

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/gofrs/flock"
)

// Repair replaces whichever databases cannot be read with key. A new ledger
// starts with its budget spent, because nobody knows what the old one held.
func Repair(ctx context.Context, dir string, key []byte, rows RowsConfig) (err error) {
	s := &Store{dir: dir}
	s.lock = flock.New(s.path(openLock))
	if locked, err := s.lock.TryLock(); err != nil {
		return classify(err)
	} else if !locked {
		return fmt.Errorf("%w: close it, in every process, before repairing it", ErrBusy)
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if _, err := s.checkMarker(key); err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrWrongKey) {
		return err
	}

	// The ledger goes first, while the rows can still bear witness against it.
	var witnessed int64
	s.Rows, err = openRows(ctx, s.path(rowsFile), key, false, rows)
	if err == nil {
		witnessed, err = s.Rows.witnessed(ctx)
	}
	if err == nil {
		err = s.Rows.verify(ctx)
	}
	rowsDamaged := errors.Is(err, ErrDamaged)
	if err != nil && !rowsDamaged {
		return err
	}
	if err := s.repairLedger(ctx, key, witnessed, rows); err != nil {
		return err
	}
	if rowsDamaged {
		if s.Rows != nil {
			_ = s.Rows.close() // it is about to be removed
		}
		if err := removeDatabase(s.path(rowsFile)); err != nil {
			return err
		}
		if s.Rows, err = openRows(ctx, s.path(rowsFile), key, true, rows); err != nil {
			return err
		}
	}
	return s.writeMarker(key)
}

func (s *Store) repairLedger(ctx context.Context, key []byte, witnessed int64, rows RowsConfig) error {
	path := s.path(ledgerFile)
	old, err := openLedger(ctx, path, key, false)
	if err == nil {
		var state State
		if state, err = old.State(ctx); err == nil && state.Answers < witnessed {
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
	fresh, err := openLedger(ctx, draft, key, true)
	if err != nil {
		return err
	}
	if err := errors.Join(fresh.markLost(ctx, rows.Now(), witnessed), fresh.close()); err != nil {
		return err
	}
	if err := removeIfPresent(path + "-journal"); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

func removeDatabase(path string) (err error) {
	for _, suffix := range []string{"-journal", "-wal", "-shm", ""} {
		err = errors.Join(err, removeIfPresent(path+suffix))
	}
	return err
}
