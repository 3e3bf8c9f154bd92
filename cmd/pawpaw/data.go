package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/datafile"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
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
		"`TABLE=FILE`, once for each file: CSV, TSV, JSON, Parquet, xlsx or SQLite, a folder or zip of them, or - for standard input"+required)
	cmd.Flags().StringVar(&d.timeColumn, "time-col", "", "the `column` that says when each row happened, or a field in one, as in properties.time")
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
	retention                []string
	noRetention              bool
}

func (f *fleetFlags) add(cmd *cobra.Command) {
	f.dataFlags.add(cmd)
	cmd.Flags().StringVar(&f.deviceColumn, "device-col", "", "the `column` whose values are the devices, or a field in one, as in context.device.id"+required)
	cmd.Flags().StringVar(&f.schemaFile, "schema", "", "a `file` of CREATE TABLE statements, in place of inferred types")
	cmd.Flags().StringArrayVar(&f.retention, "retention", nil, "`TABLE=DURATION`, if the app keeps a table's rows for less than 30d")
	cmd.Flags().BoolVar(&f.noRetention, "no-retention", false, "keep rows of any age, as no device does")
}

func (f *fleetFlags) load(cmd *cobra.Command) (*fleet.Fleet, error) {
	layout := fleet.Layout{DeviceColumn: f.deviceColumn, TimeColumn: f.timeColumn, NoRetention: f.noRetention}
	var err error
	switch layout.Retention, err = parseRetention(f.retention); {
	case err != nil:
		return nil, usageError(cmd, err)
	case f.retention != nil && f.noRetention:
		return nil, usageError(cmd, errors.New("--retention and --no-retention contradict each other"))
	case f.retention != nil && f.timeColumn == "":
		return nil, usageError(cmd, errors.New("--retention needs --time-col, to know the rows' ages"))
	}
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

// parseRetention reads the values of --retention.
func parseRetention(pairs []string) (map[string]time.Duration, error) {
	retention := map[string]time.Duration{}
	for _, pair := range pairs {
		table, text, _ := strings.Cut(pair, "=")
		d, err := duration.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("--retention %q is not TABLE=DURATION: %w", pair, err)
		}
		retention[table] = d
	}
	return retention, nil
}

func readSchema(path string) ([]schema.Table, error) {
	content, err := userfile.Read(path, schema.MaxBytes)
	if err != nil {
		return nil, err
	}
	return schema.Parse(path, string(content))
}
