package main

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// The command line's own files in a device's directory.
const settingsFile, keyFile = "settings.json", "store.key"

func newDevice() *cobra.Command {
	return group("device", "Run a real device, with its store on disk",
		newDeviceInit(), newDeviceImport(), newDeviceRun(), newDeviceHistory(), newDeviceForget(),
		newDeviceOpt("opt-out", "Stop recording and answering, and drop unsent reports", true),
		newDeviceOpt("opt-in", "Undo opt-out", false), newDeviceRepair())
}

// deviceDir is the flags that find a device.
type deviceDir struct{ dir, key string }

func addDeviceDir(cmd *cobra.Command) *deviceDir {
	var d deviceDir
	cmd.Flags().StringVar(&d.dir, "dir", "", "the device's `directory`"+required)
	cmd.Flags().StringVar(&d.key, "key-file", "", "the `file` of the store's key (default DIR/"+keyFile+"); keep it elsewhere to protect the store")
	return &d
}

func (d *deviceDir) settingsPath() string { return filepath.Join(d.dir, settingsFile) }

func (d *deviceDir) keyPath() string {
	if d.key != "" {
		return d.key
	}
	return filepath.Join(d.dir, keyFile)
}

func (d *deviceDir) settings() (appconfig.Settings, error) {
	content, err := configfile.ReadFile(d.settingsPath())
	if errors.Is(err, fs.ErrNotExist) {
		return appconfig.Settings{}, hint.With(fmt.Errorf("there is no device in %s", d.dir), "make one with `pawpaw device init`")
	} else if err != nil {
		return appconfig.Settings{}, err
	}
	settings, err := appconfig.Parse(content)
	if err != nil {
		return settings, fmt.Errorf("%s: %w", d.settingsPath(), err)
	}
	return settings, nil
}

// readKey makes the key first if create is set and there is none.
func (d *deviceDir) readKey(create bool) ([]byte, error) {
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

func (d *deviceDir) config() (device.Config, error) {
	settings, err := d.settings()
	if err != nil {
		return device.Config{}, err
	}
	key, err := d.readKey(false)
	return settings.Config(d.dir, key), err
}

// use opens the device for as long as f runs.
func (d *deviceDir) use(cmd *cobra.Command, f func(*device.Device) error) error {
	config, err := d.config()
	if err != nil {
		return err
	}
	return useDevice(cmd, config, f)
}

func useDevice(cmd *cobra.Command, config device.Config, f func(*device.Device) error) error {
	opened, err := device.Open(cmd.Context(), config)
	if err == nil {
		err = errors.Join(f(opened), opened.Close())
	}
	if errors.Is(err, device.ErrDamaged) || errors.Is(err, device.ErrWrongKey) {
		return hint.With(err, "`pawpaw device repair` replaces what cannot be read")
	}
	return err
}
