// Package store is a device's directory: its rows in one encrypted database, and
// its ledger of answers in another, so that losing the first does not touch the budget.
package store

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
)

// KeySize is the length of a store's key.
const KeySize = 32

// The files in a store's directory.
const (
	markerFile  = "store.json"
	rowsFile    = "rows.db"
	ledgerFile  = "ledger.db"
	optOutFile  = "opted-out"
	openLock    = "open.lock"
	setUpLock   = "set-up.lock"
	checkInLock = "check-in.lock"
)

const lockPoll = 10 * time.Millisecond

// Errors that an app can act on.
var (
	ErrDamaged  = errors.New("the device's store is damaged")
	ErrWrongKey = errors.New("the key is not the one that the device's store was made with")
	ErrNoSpace  = errors.New("the device's store cannot be written, as when the disk is full")
	ErrBusy     = errors.New("the device's store is in use")
	ErrClosed   = errors.New("the device is closed")
)

// marker is written once both databases exist. From then on a missing one is damage, not a new install.
type marker struct {
	Version  int    `json:"version"`
	KeyCheck string `json:"keyCheck"`
}

// Store is safe for use by many goroutines and processes.
type Store struct {
	Rows   *Rows
	Ledger *Ledger

	dir  string
	lock *flock.Flock
}

// Open opens the store in dir, and creates it the first time.
func Open(ctx context.Context, dir string, key []byte, rows RowsConfig) (_ *Store, err error) {
	s := &Store{dir: dir}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, classify(err)
	}
	// Every open store shares this lock, so that Repair never replaces a file in use.
	s.lock = flock.New(s.path(openLock))
	if _, err := s.lock.TryRLockContext(ctx, lockPoll); err != nil {
		return nil, lockError(err)
	}
	defer func() {
		if err != nil {
			_ = s.Close() // the first error is the one to report
		}
	}()
	setUp := flock.New(s.path(setUpLock))
	if _, err := setUp.TryLockContext(ctx, lockPoll); err != nil {
		return nil, lockError(err)
	}
	defer setUp.Close()

	established, err := s.checkMarker(key)
	if err != nil {
		return nil, err
	}
	if s.Rows, err = openRows(ctx, s.path(rowsFile), key, !established, rows); err != nil {
		return nil, err
	}
	if s.Ledger, err = openLedger(ctx, s.path(ledgerFile), key, !established); err != nil {
		return nil, err
	}
	if err := s.CrossCheck(ctx); err != nil || established {
		return s, err
	}
	return s, s.writeMarker(key)
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

func lockError(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w: %w", ErrBusy, err)
	}
	return classify(err)
}

// derive returns a key for one purpose, in hexadecimal.
func derive(key []byte, purpose string) (string, error) {
	derived, err := hkdf.Key(sha256.New, key, nil, "pawpaw/v1 device "+purpose, KeySize)
	return hex.EncodeToString(derived), err
}

func (s *Store) checkMarker(key []byte) (established bool, err error) {
	content, err := os.ReadFile(s.path(markerFile))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	m, err := configfile.Parse[marker](content)
	if errors.Is(err, configfile.ErrNewer) {
		return false, fmt.Errorf("%s: %w", markerFile, err)
	} else if err != nil {
		return false, fmt.Errorf("%w: %s: %w", ErrDamaged, markerFile, err)
	}
	check, err := derive(key, "key check")
	if err == nil && check != m.KeyCheck {
		err = ErrWrongKey
	}
	return true, err
}

func (s *Store) writeMarker(key []byte) error {
	check, err := derive(key, "key check")
	if err != nil {
		return err
	}
	return classify(configfile.Write(s.path(markerFile), marker{Version: configfile.Version, KeyCheck: check}))
}

// CrossCheck notices a ledger that has been swapped for an older one. The rows'
// database remembers how many answers the ledger has held.
func (s *Store) CrossCheck(ctx context.Context) error {
	// The witness is read first, because another process may be adding answers.
	witnessed, err := s.Rows.witnessed(ctx)
	if err != nil {
		return err
	}
	state, err := s.Ledger.State(ctx)
	switch {
	case err != nil:
		return err
	case state.Answers < witnessed:
		return fmt.Errorf("%w: %s has %d answers, but had %d", ErrDamaged, ledgerFile, state.Answers, witnessed)
	case state.Answers > witnessed:
		return s.Rows.witness(ctx, state.Answers)
	}
	return nil
}

// LockCheckIn keeps other goroutines and processes from checking in until unlock is called.
func (s *Store) LockCheckIn(ctx context.Context) (unlock func(), err error) {
	lock := flock.New(s.path(checkInLock))
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		return nil, lockError(err)
	}
	return func() { _ = lock.Close() }, nil // closing the file releases it regardless
}

// OptedOut reports the owner's choice. It is a plain file, so that it outlives
// any damage to the databases. When in doubt, the owner has opted out.
func (s *Store) OptedOut() bool {
	_, err := os.Stat(s.path(optOutFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// SetOptedOut records the owner's choice.
func (s *Store) SetOptedOut(out bool) error {
	if out {
		return classify(atomicfile.Write(s.path(optOutFile), nil))
	}
	return removeIfPresent(s.path(optOutFile))
}

func removeIfPresent(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Close may be called more than once.
func (s *Store) Close() error {
	var errs []error
	if s.Rows != nil {
		errs = append(errs, s.Rows.close())
	}
	if s.Ledger != nil {
		errs = append(errs, s.Ledger.close())
	}
	return errors.Join(append(errs, s.lock.Close())...)
}
