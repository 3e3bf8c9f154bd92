package serve

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/identity"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// A Site says where a server keeps what a backup holds. One machine needs only Dir.
//
// A backup never holds a keeper's files. An old copy of them would let a release
// be made twice, and would keep keys that were meant to be destroyed.
type Site struct {
	Dir              string
	Database         string
	JournalDatabases []string
	// PlatformKey is the simulated platform's key file, if that is not in Dir.
	PlatformKey string
}

// A backup gets its database file last, or if it is a cluster's, this one. So one that has either is whole.
const manifestFile = "cluster.json"

type manifest struct {
	Version          int `json:"version"`
	JournalDatabases int `json:"journalDatabases"`
}

var platformKeyFile = filepath.Join(EnclaveDir, enclave.PlatformKeyFile)

func dumpFile(backup string, number int) string {
	return filepath.Join(backup, fmt.Sprintf("database-%d.zip", number))
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (s Site) urls() []string { return append([]string{s.Database}, s.JournalDatabases...) }

func (s Site) check() error {
	switch {
	case s.Database == "" && len(s.JournalDatabases) > 0:
		return hint.With(errors.New("journal databases need a main database"), "add --database postgres://...")
	case s.Database == "" && s.Dir == "":
		return hint.With(errors.New("it needs --dir or --database"), "give one machine's --dir, or a cluster's --database")
	case s.Database != "" && slices.ContainsFunc(s.urls(), notPostgres):
		return errors.New("--database and --journal-database must be postgres:// URLs")
	}
	return nil
}

// Backup copies a server, which may be running, to a new directory. It returns warnings of what the backup lacks.
func (s Site) Backup(ctx context.Context, to string) (warnings []string, err error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	if s.Database == "" && !exists(filepath.Join(s.Dir, DatabaseFile)) {
		return nil, hint.With(fmt.Errorf("%s has no %s", s.Dir, DatabaseFile), "name a server's --dir; for a cluster, add --database")
	}
	if s.Dir != "" && s.Database != "" && !exists(filepath.Join(s.Dir, AnalystFile)) {
		return nil, hint.With(fmt.Errorf("%s has no %s", s.Dir, AnalystFile), "name the --dir of one of the nodes, or leave it out")
	}
	if entries, _ := os.ReadDir(to); len(entries) > 0 {
		return nil, hint.With(fmt.Errorf("%s is not empty", to), "name a new directory for each backup")
	}
	if err := os.MkdirAll(filepath.Join(to, EnclaveDir), 0o700); err != nil {
		return nil, err
	}
	defer func() {
		// It was empty, so all that is in it now is this attempt's.
		if entries, _ := os.ReadDir(to); err != nil {
			for _, entry := range entries {
				err = errors.Join(err, os.RemoveAll(filepath.Join(to, entry.Name())))
			}
		}
	}()
	if err := s.copyFiles(to); err != nil {
		return nil, err
	}
	if s.Database != "" {
		return s.backUpCluster(ctx, to)
	}
	partial := filepath.Join(to, DatabaseFile+".partial")
	if err := store.CopySQLite(ctx, filepath.Join(s.Dir, DatabaseFile), partial); err != nil {
		return nil, err
	}
	inventory, err := store.InventoryOfSQLite(ctx, partial)
	if err != nil {
		return nil, err
	}
	if lacking := checkPlatformKey(to, inventory); lacking != nil {
		warnings = append(warnings, lacking.Error()+"; name the enclave's with --platform-key")
	}
	return warnings, os.Rename(partial, filepath.Join(to, DatabaseFile))
}

func (s Site) copyFiles(to string) error {
	if s.PlatformKey != "" {
		content, err := userfile.Read(s.PlatformKey, configfile.MaxBytes)
		if err == nil {
			err = atomicfile.Create(filepath.Join(to, platformKeyFile), content)
		}
		if err != nil {
			return err
		}
	}
	if s.Dir == "" {
		return nil
	}
	for _, name := range []string{AnalystFile, DeviceFile, platformKeyFile} {
		if err := copyMissing(filepath.Join(s.Dir, name), filepath.Join(to, name)); err != nil {
			return err
		}
	}
	return nil
}

// copyMissing does nothing if there is no such file, or if the copy is there.
func copyMissing(from, to string) error {
	content, err := os.ReadFile(from)
	if errors.Is(err, fs.ErrNotExist) || exists(to) {
		return nil
	} else if err != nil {
		return err
	}
	return cmp.Or(os.MkdirAll(filepath.Dir(to), 0o700), atomicfile.Create(to, content))
}

// checkPlatformKey says if a backup of a server on the simulated platform lacks that platform's key.
func checkPlatformKey(backup string, inventory *store.Inventory) error {
	known, path := identity.SimulatedKeys(inventory), filepath.Join(backup, platformKeyFile)
	if len(known) == 0 {
		return nil
	} else if !exists(path) {
		return errors.New("the backup has no platform key, without which shipped apps would refuse a restored server")
	}
	if platform, err := simulated.Open(path); err != nil || !slices.Contains(known, identity.PlatformKey(platform.Describe())) {
		return errors.New("the platform key in the backup is not this server's, so shipped apps would refuse a restored server")
	}
	return nil
}

func (s Site) backUpCluster(ctx context.Context, to string) (warnings []string, err error) {
	moment, err := store.Freeze(ctx, s.urls())
	if err != nil {
		return nil, err
	}
	defer moment.Close()
	if err := checkPlatformKey(to, moment.Inventory); err != nil {
		return nil, hint.With(err, "add --platform-key with the file that the enclaves and keepers have")
	}
	if !exists(filepath.Join(to, DeviceFile)) {
		warnings = append(warnings, "the backup has no device.json: shipped apps will work, but the next release will need a new credential; add the --dir of the node that wrote it")
	}
	for number := range s.urls() {
		file, err := os.OpenFile(dumpFile(to, number), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return nil, err
		}
		buffered := bufio.NewWriterSize(file, 1<<20)
		if err := cmp.Or(moment.Dump(ctx, number, buffered), buffered.Flush(), file.Sync(), file.Close()); err != nil {
			return nil, err
		}
	}
	return warnings, configfile.Write(filepath.Join(to, manifestFile), manifest{configfile.Version, len(s.JournalDatabases)})
}
