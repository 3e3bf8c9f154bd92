// Package devicedir keeps a device in a directory, with its settings and its key beside its store.
package devicedir

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// The files that this package adds to a device's store.
const (
	SettingsFile = "settings.json"
	KeyFile      = "store.key"
)

// Dir finds a device. Key is the path of its key, if that is not in the directory.
type Dir struct{ Path, Key string }

// SettingsPath returns the path of the settings.
func (d Dir) SettingsPath() string { return filepath.Join(d.Path, SettingsFile) }

func (d Dir) keyPath() string {
	if d.Key != "" {
		return d.Key
	}
	return filepath.Join(d.Path, KeyFile)
}

// Settings reads the settings.
func (d Dir) Settings() (appconfig.Settings, error) {
	content, err := configfile.ReadFile(d.SettingsPath())
	if errors.Is(err, fs.ErrNotExist) {
		return appconfig.Settings{}, hint.With(fmt.Errorf("there is no device in %s", d.Path), "make one with `pawpaw device init`")
	} else if err != nil {
		return appconfig.Settings{}, err
	}
	settings, err := appconfig.Parse(content)
	if err != nil {
		return settings, fmt.Errorf("%s: %w", d.SettingsPath(), err)
	}
	return settings, nil
}

// readKey makes the key first if create is set and there is none.
func (d Dir) readKey(create bool) ([]byte, error) {
	text, err := os.ReadFile(d.keyPath())
	if create && errors.Is(err, fs.ErrNotExist) {
		key := make([]byte, device.KeySize)
		rand.Read(key)
		return key, atomicfile.Write(d.keyPath(), fmt.Appendf(nil, "%x\n", key))
	} else if err != nil {
		return nil, hint.With(err, "give --key-file; if the key is lost, `pawpaw device repair` starts an empty store")
	}
	key, err := hex.DecodeString(strings.TrimSpace(string(text)))
	if err != nil || len(key) != device.KeySize {
		return nil, fmt.Errorf("%s does not hold %d hexadecimal digits", d.keyPath(), 2*device.KeySize)
	}
	return key, nil
}

// Config returns what opens the device.
func (d Dir) Config() (device.Config, error) {
	settings, err := d.Settings()
	if err != nil {
		return device.Config{}, err
	}
	key, err := d.readKey(false)
	return settings.Config(d.Path, key), err
}

// Use opens the device for as long as f runs.
func (d Dir) Use(ctx context.Context, f func(*device.Device) error) error {
	config, err := d.Config()
	if err != nil {
		return err
	}
	return Use(ctx, config, f)
}

// Use opens a device for as long as f runs.
func Use(ctx context.Context, config device.Config, f func(*device.Device) error) error {
	opened, err := device.Open(ctx, config)
	if err == nil {
		err = errors.Join(f(opened), opened.Close())
	}
	if errors.Is(err, device.ErrDamaged) || errors.Is(err, device.ErrWrongKey) {
		return hint.With(err, "`pawpaw device repair` replaces what cannot be read")
	}
	return err
}

// Create makes a device. It writes the settings only once the SDK has accepted them.
func (d Dir) Create(ctx context.Context, s appconfig.Settings) error {
	if err := os.MkdirAll(d.Path, 0o700); err != nil {
		return err
	}
	key, err := d.readKey(true)
	if err != nil {
		return err
	}
	return Use(ctx, s.Config(d.Path, key), func(*device.Device) error { return configfile.Write(d.SettingsPath(), s) })
}

// Repair replaces what cannot be read, the key included.
func (d Dir) Repair(ctx context.Context) error {
	settings, err := d.Settings()
	if err != nil {
		return err
	}
	key, err := d.readKey(true)
	if err != nil {
		return err
	}
	if err = device.Repair(ctx, settings.Config(d.Path, key)); errors.Is(err, device.ErrBusy) {
		return hint.With(err, "stop any `pawpaw device run --agent` on this directory")
	}
	return err
}
