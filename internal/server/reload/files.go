package reload

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
)

const maxFileBytes = 1 << 20

// Files passes the contents of some files to use, and returns a source that does so again when they change.
// It compares contents, since a swapped link or a copy may keep a file's size and time.
func Files(use func(contents [][]byte) error, paths ...string) (Source, error) {
	f := &files{paths: paths, use: use}
	for _, path := range paths {
		content, err := read(path)
		if err != nil {
			return nil, err
		}
		info, err := os.Stat(path)
		f.inUse, f.once = append(f.inUse, content), append(f.once, err != nil || !info.Mode().IsRegular())
	}
	return f.look, use(f.inUse)
}

type files struct {
	paths []string
	// once marks those, such as pipes, that cannot be read again.
	once        []bool
	use         func([][]byte) error
	inUse, seen [][]byte
	failure     error
}

func (f *files) look(_ context.Context, asked bool) (err error) {
	contents := slices.Clone(f.inUse)
	for i, path := range f.paths {
		if f.once[i] {
			continue
		}
		if contents[i], err = read(path); err != nil {
			return err
		}
	}
	// Content that is the same at two looks is unlikely to be still on its way.
	settled := asked || slices.EqualFunc(contents, f.seen, bytes.Equal)
	switch f.seen = contents; {
	case !asked && slices.EqualFunc(contents, f.inUse, bytes.Equal):
		f.failure = nil
	case settled:
		// What is refused is offered again at each look: a certificate may only be early.
		if f.failure = f.use(contents); f.failure == nil {
			f.inUse = contents
		}
	}
	return f.failure
}

func read(path string) ([]byte, error) {
	content, err := userfile.Read(path, maxFileBytes)
	if len(content) > maxFileBytes {
		return nil, fmt.Errorf("%s has more than 1 MiB", path)
	}
	return content, err
}
