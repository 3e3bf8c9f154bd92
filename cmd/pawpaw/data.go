package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// dataFlags name the user's data files.
type dataFlags struct {
	files      []string
	timeColumn string
	options    tabular.Options
}

func (d *dataFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&d.files, "data", nil,
		"`TABLE=FILE`, once for each file: CSV, TSV, JSON Lines, Parquet, xlsx or SQLite, or - for standard input"+required)
	cmd.Flags().StringVar(&d.timeColumn, "time-col", "", "the `column` that says when each row happened")
	for _, s := range d.options.Settings() {
		if s.Choices != nil {
			s.Usage += " (" + strings.Join(s.Choices, ", ") + ")"
		}
		cmd.Flags().StringVar(s.Value, s.Name, "", s.Usage)
	}
}

const standardInput = "-"

func (d *dataFlags) read(cmd *cobra.Command) ([]fleet.Input, error) {
	inputs, piped := make([]fleet.Input, len(d.files)), false
	for i, spec := range d.files {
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
		options := d.options
		options.Table = table
		data, err := untilInterrupted(cmd.Context(), func() (*tabular.Table, error) { return readTable(cmd, path, options) })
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

func readTable(cmd *cobra.Command, path string, options tabular.Options) (*tabular.Table, error) {
	if path == standardInput {
		return options.Read("standard input", cmd.InOrStdin())
	}
	// A shell leaves the ~ in visits=~/visits.csv as it is when it is quoted, and some always do.
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		if home, err := os.UserHomeDir(); err == nil {
			path = filepath.Join(home, rest)
		}
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, explainOpen(err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	bar := progress.Start(cmd.ErrOrStderr(), "reading "+filepath.Base(path), info.Size())
	defer bar.Finish()
	return options.ReadFile(f, bar)
}

// fleetFlags split data files into virtual devices.
type fleetFlags struct {
	dataFlags
	deviceColumn, schemaFile string
}

func (f *fleetFlags) add(cmd *cobra.Command) {
	f.dataFlags.add(cmd)
	cmd.Flags().StringVar(&f.deviceColumn, "device-col", "", "the `column` whose values are the devices"+required)
	cmd.Flags().StringVar(&f.schemaFile, "schema", "", "a `file` of CREATE TABLE statements, in place of inferred types")
}

func (f *fleetFlags) load(cmd *cobra.Command) (*fleet.Fleet, error) {
	layout := fleet.Layout{DeviceColumn: f.deviceColumn, TimeColumn: f.timeColumn}
	var err error
	if f.schemaFile != "" {
		if layout.Declared, err = readSchema(f.schemaFile); err != nil {
			return nil, err
		}
	}
	inputs, err := f.read(cmd)
	if err != nil {
		return nil, err
	}
	collectSooner(inputs)
	devices, err := fleet.New(inputs, layout)
	if err != nil {
		return nil, err
	}
	warn(cmd, devices.Warnings...)
	return devices, nil
}

// collectSooner keeps the heap from growing to twice a large table. The table has
// no pointers to follow, so the extra collections cost little.
func collectSooner(inputs []fleet.Input) {
	const manyCells, growthPercent = 2_000_000, 25
	cells := 0
	for _, in := range inputs {
		cells += in.Data.Len() * len(in.Data.Names)
	}
	if cells > manyCells && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(growthPercent)
	}
}

func readSchema(path string) ([]schema.Table, error) {
	content, err := readFile(path, schema.MaxBytes)
	if err != nil {
		return nil, err
	}
	return schema.Parse(path, string(content))
}
