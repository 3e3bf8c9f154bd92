package serve

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// Restored says what a restore has done.
type Restored struct {
	// Aside says where each thing went that was replaced.
	Aside []string
	// PlatformKey is the backup's, if the operator must still hand it out.
	PlatformKey string
	Changes
}

// Restore puts a backup in the place of a stopped server's state. It destroys nothing.
func (s Site) Restore(ctx context.Context, from string, now time.Time) (r Restored, err error) {
	switch cluster := exists(filepath.Join(from, manifestFile)); {
	case !cluster && !exists(filepath.Join(from, DatabaseFile)):
		return r, hint.With(fmt.Errorf("%s has no %s or %s", from, DatabaseFile, manifestFile), "name a directory that `pawpaw backup` made, and finished")
	case cluster && s.Database == "":
		return r, hint.With(fmt.Errorf("%s is a backup of a cluster", from), "add --database, with the PostgreSQL to restore it into")
	case !cluster && s.Database != "":
		return r, hint.With(fmt.Errorf("%s is a backup of one machine, and cannot go into PostgreSQL", from), "leave out --database")
	}
	if err := s.check(); err != nil {
		return r, err
	}
	if s.Dir != "" {
		lock, err := lockDir(s.Dir)
		if err != nil {
			return r, err
		}
		defer lock.Close()
	}
	restore := s.restoreSQLite
	if s.Database != "" {
		restore = s.restoreCluster
	}
	loaded, err := restore(ctx, from, now)
	if r.Aside = loaded.Aside; err != nil {
		return r, err
	}
	r.Changes = compare(loaded.Restored, loaded.Replaced, now)
	if key := filepath.Join(from, platformKeyFile); s.Database != "" && s.PlatformKey == "" && exists(key) {
		r.PlatformKey = key
	}
	err = s.restoreFiles(from, now, &r)
	return r, err
}

func (s Site) restoreSQLite(ctx context.Context, from string, now time.Time) (loaded store.Loaded, err error) {
	database := filepath.Join(s.Dir, DatabaseFile)
	partial := database + ".partial"
	if err := errors.Join(os.RemoveAll(partial), store.CopySQLite(ctx, filepath.Join(from, DatabaseFile), partial)); err != nil {
		return loaded, err
	}
	if loaded.Restored, err = store.InventoryOfSQLite(ctx, partial); err != nil {
		return loaded, err
	}
	old := filepath.Join(s.Dir, replacedName(now)+".db")
	for _, suffix := range []string{"", "-wal", "-shm"} {
		if err := os.Rename(database+suffix, old+suffix); err == nil {
			loaded.Aside = []string{"the old database is now " + old}
		} else if !errors.Is(err, fs.ErrNotExist) {
			return loaded, err
		}
	}
	if replaced, err := store.InventoryOfSQLite(ctx, old); err == nil { // damage may be why it is replaced
		loaded.Replaced = replaced
	}
	return loaded, os.Rename(partial, database)
}

func (s Site) restoreCluster(ctx context.Context, from string, now time.Time) (loaded store.Loaded, err error) {
	content, err := configfile.ReadFile(filepath.Join(from, manifestFile))
	if err != nil {
		return loaded, err
	}
	cluster, err := configfile.Parse[manifest](content)
	if err != nil {
		return loaded, fmt.Errorf("%s is damaged: %w", filepath.Join(from, manifestFile), err)
	}
	if cluster.JournalDatabases != len(s.JournalDatabases) {
		return loaded, hint.With(fmt.Errorf("the backup's journal databases number %d, and those given %d", cluster.JournalDatabases, len(s.JournalDatabases)),
			"give one --journal-database for each, in the order that the nodes will have")
	}
	var paths []string
	for number := range s.urls() {
		paths = append(paths, dumpFile(from, number))
	}
	loaded, err = store.Load(ctx, s.urls(), paths, now)
	for i, schema := range loaded.Aside {
		loaded.Aside[i] = "the old tables are now in " + schema
	}
	return loaded, err
}

// restoreFiles brings back the backup's identity, even over one that a server has made in the meantime.
func (s Site) restoreFiles(from string, now time.Time, r *Restored) error {
	// If the file at path differs from the backup's, holder is moved aside: the file itself, or its directory.
	bring := func(name, path, holder string) error {
		want, wantErr := os.ReadFile(filepath.Join(from, name))
		if has, err := os.ReadFile(path); err == nil && wantErr == nil && !bytes.Equal(bytes.TrimSpace(has), bytes.TrimSpace(want)) {
			aside := filepath.Join(filepath.Dir(holder), replacedName(now)+"-"+filepath.Base(holder))
			if err := os.Rename(holder, aside); err != nil {
				return err
			}
			r.Aside = append(r.Aside, fmt.Sprintf("%s was not the backup's, and %s is now %s", filepath.Base(name), holder, aside))
		}
		return copyMissing(filepath.Join(from, name), path)
	}
	var err error
	if s.PlatformKey != "" {
		err = bring(platformKeyFile, s.PlatformKey, s.PlatformKey)
	} else if s.Dir != "" {
		// The keeper beside another key is sealed under that one, and has none of the backup's runs.
		err = bring(platformKeyFile, filepath.Join(s.Dir, platformKeyFile), filepath.Join(s.Dir, EnclaveDir))
	}
	if s.Dir == "" {
		return err
	}
	devices := filepath.Join(s.Dir, DeviceFile)
	// A newer analyst.json stays, so that a token which was replaced does not come back: the server renews it.
	return errors.Join(err, bring(DeviceFile, devices, devices), copyMissing(filepath.Join(from, AnalystFile), filepath.Join(s.Dir, AnalystFile)))
}
