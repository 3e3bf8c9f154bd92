// Package userfile reads the files that people name on a command line.
package userfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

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

// Explain says in plain words that a file is missing, and returns any other error as it is.
func Explain(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrNotExist) {
		return hint.With(fmt.Errorf("%s: there is no such file", e.Path), "check the path; it starts from the current directory")
	}
	return err
}
