package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/datafile"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// dataFlags name the user's data files.
type dataFlags struct {
	files      datafile.Files
	timeColumn string
}

func (d *dataFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&d.files.Specs, "data", nil,
		"`TABLE=FILE`, once for each file: CSV, TSV, JSON Lines, Parquet, xlsx or SQLite, or - for standard input"+required)
	cmd.Flags().StringVar(&d.timeColumn, "time-col", "", "the `column` that says when each row happened")
	for _, s := range d.files.Options.Settings() {
		if s.Choices != nil {
			s.Usage += " (" + strings.Join(s.Choices, ", ") + ")"
		}
		cmd.Flags().StringVar(s.Value, s.Name, "", s.Usage)
	}
}

func (d *dataFlags) read(cmd *cobra.Command) ([]fleet.Input, error) {
	return d.files.Read(cmd.Context(), cmd.InOrStdin(), cmd.ErrOrStderr())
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
	datafile.CollectSooner(inputs)
	devices, err := fleet.New(inputs, layout)
	if err != nil {
		return nil, err
	}
	warn(cmd, devices.Warnings...)
	return devices, nil
}

func readSchema(path string) ([]schema.Table, error) {
	content, err := userfile.Read(path, schema.MaxBytes)
	if err != nil {
		return nil, err
	}
	return schema.Parse(path, string(content))
}
