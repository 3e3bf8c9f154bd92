package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/progress"
	"github.com/pawpaw-fa/pawpaw/internal/schema"
	"github.com/pawpaw-fa/pawpaw/internal/tabular"
)

// dataFlags name the user's data files.
type dataFlags struct {
	files      []string
	timeColumn string
}

func (d *dataFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&d.files, "data", nil, "`TABLE=FILE`, in CSV or gzipped CSV; give it once for each file"+required)
	cmd.Flags().StringVar(&d.timeColumn, "time-col", "", "the `column` that says when each row happened")
}

func (d *dataFlags) read(cmd *cobra.Command) ([]fleet.Input, error) {
	inputs := make([]fleet.Input, len(d.files))
	for i, spec := range d.files {
		table, path, named := strings.Cut(spec, "=")
		if !named {
			path = spec
			table, _, _ = strings.Cut(filepath.Base(path), ".")
		}
		if table == "" || path == "" {
			return nil, hint.With(fmt.Errorf("--data %q does not name a table and a file", spec), "write it as --data visits=visits.csv")
		}
		data, err := readTable(cmd, path)
		if err != nil {
			return nil, err
		}
		inputs[i] = fleet.Input{Table: table, Data: data}
	}
	return inputs, nil
}

func readTable(cmd *cobra.Command, path string) (*tabular.Table, error) {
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
	return tabular.Read(path, io.TeeReader(f, bar))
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
	devices, err := fleet.New(inputs, layout)
	if err != nil {
		return nil, err
	}
	warn(cmd, devices.Warnings...)
	return devices, nil
}

func readSchema(path string) ([]schema.Table, error) {
	content, err := readFile(path, schema.MaxBytes)
	if err != nil {
		return nil, err
	}
	return schema.Parse(path, string(content))
}
