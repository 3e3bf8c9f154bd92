// Package userfile reads and replaces the files that people name on a command line.
package userfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// Read reads at most a byte more than limit, so that the reader can refuse a huge file quickly.
func Read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, Explain(err)
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit+1))
}

// Replace saves a file in one step. One that is there keeps its permissions and any
// link to it, and is left alone if it is read-only. A new one can be read by all.
func Replace(path string, data []byte) error {
	mode := os.FileMode(0o644)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		old, err := os.OpenFile(target, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		info, err := old.Stat()
		if err = errors.Join(err, old.Close()); err != nil {
			return err
		}
		path, mode = target, info.Mode().Perm()
	}
	if err := atomicfile.Write(path, data); err != nil {
		return err
	}
	return os.Chmod(path, mode)
}

// Explain says in plain words that a file is missing, and returns any other error as it is.
func Explain(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrNotExist) {
		return hint.With(fmt.Errorf("%s: there is no such file", e.Path), "check the path; it starts from the current directory")
	}
	return err
}
