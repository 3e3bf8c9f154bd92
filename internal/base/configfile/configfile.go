// Package configfile reads and writes Pawpaw's JSON configuration files. Each has a "version".
package configfile

import (
	"encoding/json"
	"errors"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
)

// Version is the version of the files that this build writes.
const Version = 1

// The limits of a file. It has room for the largest schema.
const (
	MaxBytes   = 4 << 20
	MaxNesting = 32
)

// ErrNewer says that a file is of a version that this build does not know.
var ErrNewer = errors.New("a newer Pawpaw wrote it")

// Write stores a configuration, readable by its owner alone.
func Write[T any](path string, config T) error {
	content, err := json.MarshalIndent(config, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(content, '\n'))
}
