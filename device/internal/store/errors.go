package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/ncruces/go-sqlite3"
	_ "github.com/ncruces/go-sqlite3/vfs/adiantum" // registers the encrypting VFS
)

// Errors that an app can act on.
var (
	ErrDamaged  = errors.New("the device's store is damaged")
	ErrWrongKey = errors.New("the key is not the one that the device's store was made with")
	ErrNoSpace  = errors.New("the device's store cannot be written, as when the disk is full")
	ErrBusy     = errors.New("the device's store is in use")
	ErrClosed   = errors.New("the device is closed")
)

func lockError(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w: %w", ErrBusy, err)
	}
	return classify(err)
}

func (v *vault) explain(ctx context.Context, err error) error {
	switch {
	case err == nil || errors.Is(err, ErrDamaged):
		return err
	case ctx.Err() != nil:
		return lockError(ctx.Err())
	default:
		return classify(fmt.Errorf("%s: %w", v.name, err))
	}
}

// classify marks the errors that an app can act on.
func classify(err error) error {
	is := func(targets ...error) bool {
		for _, target := range targets {
			if errors.Is(err, target) {
				return true
			}
		}
		return false
	}
	switch {
	case err == nil:
		return nil
	case is(sqlite3.CORRUPT, sqlite3.NOTADB, sqlite3.IOERR_DATA, sqlite3.IOERR_SHORT_READ), strings.Contains(err.Error(), "no such table"):
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	case is(sqlite3.FULL, sqlite3.IOERR_WRITE, sqlite3.IOERR_SHMSIZE, syscall.ENOSPC, syscall.EFBIG):
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	case is(sqlite3.BUSY):
		return fmt.Errorf("%w: %w", ErrBusy, err)
	default:
		return err
	}
}
