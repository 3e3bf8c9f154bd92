package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// backedUp leaves out the keeper's files. An old copy of them would let a
// release be made twice, and would keep keys that were meant to be destroyed.
var backedUp = []string{AnalystFile, DeviceFile, filepath.Join(EnclaveDir, enclave.PlatformKeyFile)}

// Backup copies one machine's server, which may be running, to a new directory.
func Backup(ctx context.Context, dir, to string) error {
	if err := hasDatabase(dir); err != nil {
		return err
	}
	if entries, _ := os.ReadDir(to); len(entries) > 0 {
		return hint.With(fmt.Errorf("%s is not empty", to), "name a new directory for each backup")
	}
	if err := copyMissing(dir, to); err != nil {
		return err
	}
	// The database gets its name last, so that a backup which has one is whole.
	partial := filepath.Join(to, DatabaseFile+".partial")
	if err := store.CopySQLite(ctx, filepath.Join(dir, DatabaseFile), partial); err != nil {
		return err
	}
	return os.Rename(partial, filepath.Join(to, DatabaseFile))
}

// Restore puts a backup's database into a stopped server's directory, with any of
// its other files that the directory lacks. It returns where the old database went, or "".
func Restore(ctx context.Context, from, dir string, now time.Time) (aside string, err error) {
	if err := hasDatabase(from); err != nil {
		return "", err
	}
	lock, err := lockDir(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	database := filepath.Join(dir, DatabaseFile)
	partial := database + ".partial"
	if err := errors.Join(os.RemoveAll(partial), store.CopySQLite(ctx, filepath.Join(from, DatabaseFile), partial)); err != nil {
		return "", err
	}
	old := filepath.Join(dir, replacedName(now)+".db")
	for _, suffix := range []string{"", "-wal", "-shm"} {
		if err := os.Rename(database+suffix, old+suffix); err == nil {
			aside = old
		} else if !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return aside, errors.Join(copyMissing(from, dir), os.Rename(partial, database))
}

func hasDatabase(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, DatabaseFile)); err != nil {
		return hint.With(fmt.Errorf("%s has no %s", dir, DatabaseFile), "name a server's --dir or a backup of one; for PostgreSQL use pg_dump")
	}
	return nil
}

func copyMissing(from, to string) error {
	if err := os.MkdirAll(filepath.Join(to, EnclaveDir), 0o700); err != nil {
		return err
	}
	for _, name := range backedUp {
		content, err := os.ReadFile(filepath.Join(from, name))
		if err == nil {
			err = atomicfile.Create(filepath.Join(to, name), content)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}
