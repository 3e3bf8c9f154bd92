// Package datafile finds and reads the files that --data names.
package datafile

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
)

// Files are some data files, and how to read them.
type Files struct {
	// Specs are each TABLE=FILE, or a file that is named for its table.
	Specs   []string
	Options tabular.Options
}

const standardInput = "-"

// These are how far, in percent, the heap may grow past the data before it is collected.
const someGrowth, littleGrowth = 50, 20

// Read reads every file, and shows its progress on bars.
func (f Files) Read(ctx context.Context, stdin io.Reader, bars io.Writer) ([]fleet.Input, error) {
	// Reading leaves much garbage, and would otherwise set the peak of the whole run.
	if os.Getenv("GOGC") == "" {
		defer runtime.GC()
		defer debug.SetGCPercent(debug.SetGCPercent(someGrowth))
	}
	inputs, piped := make([]fleet.Input, len(f.Specs)), false
	for i, spec := range f.Specs {
		table, path, named := strings.Cut(spec, "=")
		// A path may hold an equals sign too, as in day=1/visits.parquet.
		if _, err := os.Stat(spec); !named || err == nil {
			path = spec
			table, _, _ = strings.Cut(filepath.Base(path), ".")
		}
		switch {
		case table == "" || path == "" || table == standardInput:
			return nil, hint.With(fmt.Errorf("--data %q does not name a table and a file", spec), "write it as --data visits=visits.csv, or --data visits=- for standard input")
		case path == standardInput && piped:
			return nil, errors.New("only one --data can read standard input")
		}
		piped = piped || path == standardInput
		options := f.Options
		options.Table = table
		data, err := untilInterrupted(ctx, func() (*tabular.Table, error) { return readTable(path, options, stdin, bars) })
		if err != nil {
			return nil, err
		}
		inputs[i] = fleet.Input{Table: table, Data: data}
	}
	return inputs, nil
}

// untilInterrupted leaves a read behind at Ctrl-C, since one of a pipe may never return.
func untilInterrupted(ctx context.Context, read func() (*tabular.Table, error)) (*tabular.Table, error) {
	var table *tabular.Table
	done := make(chan error, 1)
	go func() {
		var err error
		table, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return table, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func readTable(path string, options tabular.Options, stdin io.Reader, bars io.Writer) (*tabular.Table, error) {
	if path == standardInput {
		return options.Read("standard input", stdin)
	}
	// A shell leaves the ~ in visits=~/visits.csv as it is when it is quoted, and some always do.
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		if home, err := os.UserHomeDir(); err == nil {
			path = filepath.Join(home, rest)
		}
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, userfile.Explain(err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return options.ReadFile(f, io.Discard)
	}
	bar := progress.Start(bars, "reading "+filepath.Base(path), info.Size())
	defer bar.Finish()
	return options.ReadFile(f, bar)
}

// CollectSooner keeps the heap from growing to twice a large table. The table has
// no pointers to follow, so the extra collections cost little.
func CollectSooner(inputs []fleet.Input) {
	const someCells, manyCells = 400_000, 2_000_000
	cells := 0
	for _, in := range inputs {
		cells += in.Data.Len() * len(in.Data.Names)
	}
	switch {
	case os.Getenv("GOGC") != "":
	case cells > manyCells:
		debug.SetGCPercent(littleGrowth)
	case cells > someCells:
		debug.SetGCPercent(someGrowth)
	}
}
