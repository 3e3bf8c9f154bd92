// Package configfile reads and writes Pawpaw's JSON configuration files. Each has a "version".
package configfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/atomicfile"
)

// Version is the version of the files that this build writes.
const Version = 1

// ErrNewer says that a file is of a version that this build does not know.
var ErrNewer = errors.New("a newer Pawpaw wrote it")

// Parse reads a file's content. An unknown field is an error: it may be a misspelt guardrail.
func Parse[T any](content []byte) (config T, err error) {
	content = bytes.TrimPrefix(content, []byte("\ufeff"))
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(content, &head); err != nil {
		return config, locate(err, content)
	}
	if head.Version > Version {
		return config, fmt.Errorf("%w: it has version %d, and this build reads up to %d", ErrNewer, head.Version, Version)
	} else if head.Version < 1 {
		return config, fmt.Errorf(`it needs "version": %d`, Version)
	}
	decoder := json.NewDecoder(bytes.NewReader(content))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&config); err != nil {
		return config, locate(err, content)
	}
	return config, nil
}

func locate(err error, content []byte) error {
	message := strings.TrimPrefix(err.Error(), "json: ")
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: it is not JSON: %s", 1+bytes.Count(content[:e.Offset], []byte("\n")), message)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%q cannot be a JSON %s", e.Field, e.Value)
	}
	return errors.New(message)
}

// Write stores a configuration, readable by its owner alone.
func Write[T any](path string, config T) error {
	content, err := json.MarshalIndent(config, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(content, '\n'))
}
