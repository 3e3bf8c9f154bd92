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
	markerFile    = "store.json"
	rowsFile      = "rows.db"
	ledgerFile    = "ledger.db"
	optOutFile    = "opted-out"
	statementFile = "statement.tlog-proof"
	openLock      = "open.lock"
	setUpLock     = "set-up.lock"
	checkInLock   = "check-in.lock"
)

const lockPoll = 10 * time.Millisecond

// marker is written once both databases exist. From then on a missing one is damage, not a new install.
type marker struct {
	Version  int    `json:"version"`
	KeyCheck string `json:"keyCheck"`
}

// Store is safe for use by many goroutines and processes.
type Store struct {
	Rows   *Rows
	Ledger *Ledger

	dir string
}

// Open opens the store in dir, and creates it the first time.
func Open(ctx context.Context, dir string, key []byte, rows RowsConfig) (_ *Store, err error) {
	s := &Store{dir: dir}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, classify(err)
	}
	unlock, err := s.lock(ctx, setUpLock)
	if err != nil {
		return nil, err
	}
	defer unlock()
	defer func() {
		if err != nil {
			_ = s.Close() // the first error is the one to report
		}
	}()
	established, err := s.checkMarker(key)
	if err != nil {
		return nil, err
	}
	o := opening{key: key, now: rows.Now(), create: !established}
	if s.Rows, err = openRows(ctx, s.path(rowsFile), o, rows); err != nil {
		return nil, err
	}
	if s.Ledger, err = openLedger(ctx, s.path(ledgerFile), o); err != nil {
		return nil, err
	}
	if err := s.CrossCheck(ctx); err != nil || established {
		return s, err
	}
	return s, s.writeMarker(key)
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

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

// LockCheckIn keeps other goroutines and processes from checking in until unlock is called.
func (s *Store) LockCheckIn(ctx context.Context) (unlock func(), err error) {
	return s.lock(ctx, checkInLock)
}

// lock takes a lock of some name, and keeps Repair away while it is held.
func (s *Store) lock(ctx context.Context, name string) (unlock func(), err error) {
	inUse, named := flock.New(s.path(openLock)), flock.New(s.path(name))
	unlock = func() { _, _ = named.Close(), inUse.Close() } // closing a file releases it regardless
	if _, err = inUse.TryRLockContext(ctx, lockPoll); err == nil {
		_, err = named.TryLockContext(ctx, lockPoll)
	}
	if err != nil {
		unlock()
		return nil, lockError(err)
	}
	return unlock, nil
}

// Rest gives up the store's file locks now, and not only after a moment of no use.
func (s *Store) Rest() error { return errors.Join(s.Rows.rest(false), s.Ledger.rest(false)) }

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
	return errors.Join(errs...)
}
