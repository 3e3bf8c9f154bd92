package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func newDeviceImport() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import --dir DIR --data TABLE=FILE...",
		Short: "Add the rows of data files to a device",
		Long: `Adds every row to the device's store. A table that the device does not have yet is
inferred from the file. Without --time-col, the rows count as recorded now.`,
		Example: "  pawpaw device import --dir phone --data visits=my-visits.csv",
		Args:    takes(),
	}
	dir := addDeviceDir(cmd)
	var data dataFlags
	data.add(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := dir.settings()
		if err != nil {
			return err
		}
		key, err := dir.readKey(false)
		if err != nil {
			return err
		}
		declared, err := schema.Parse(dir.settingsPath(), settings.Schema)
		if err != nil {
			return err
		}
		inputs, err := data.read(cmd)
		if err != nil {
			return err
		}
		tables := fleet.Tables(inputs, declared)
		settings.Schema = schema.SQL(tables...)
		config := settings.Config(dir.dir, key)

		// Every file is read to its end before any row is stored.
		imports := make([]fileImport, len(inputs))
		for i, in := range inputs {
			imports[i] = fileImport{table: tables[schema.Index(schema.Names(tables), in.Table)]}
			if err := imports[i].read(cmd, in, data.timeColumn, config.Retention); err != nil {
				return err
			}
		}
		return useDevice(cmd, config, func(d *device.Device) error {
			if d.OptedOut() {
				return hint.With(fmt.Errorf("the device in %s is opted out, so it records nothing", dir.dir), "undo that with `pawpaw device opt-in`")
			}
			if len(tables) > len(declared) {
				if err := configfile.Write(dir.settingsPath(), settings); err != nil {
					return err
				}
			}
			warnOfSizeCap(cmd, imports, cmp.Or(config.MaxBytes, device.DefaultMaxBytes))
			for _, file := range imports {
				if err := file.store(cmd, d); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return cmd
}

// A fileImport is one file's rows, ready to be stored.
type fileImport struct {
	table schema.Table
	rows  *tabular.Rows
	// times is nil if the rows count as recorded now.
	times []int64
	// kept are the rows that are not too old.
	kept []int
	// bytes is about what they take in the store.
	bytes int64
}

func warnOfSizeCap(cmd *cobra.Command, imports []fileImport, limit int64) {
	var total int64
	for _, f := range imports {
		total += f.bytes
	}
	if total > limit {
		warn(cmd, fmt.Sprintf("the rows take about %d bytes and the device keeps %d, so the first will be dropped; raise maxBytes in %s", total, limit, settingsFile))
	}
}

func (f *fileImport) read(cmd *cobra.Command, in fleet.Input, timeColumn string, retention map[string]time.Duration) (err error) {
	var times []int64
	timesAt := -1
	if timeColumn != "" {
		if timesAt, err = in.Data.Column(timeColumn, "--time-col"); err != nil {
			return err
		}
		if times, err = in.Data.Times(timesAt); err != nil {
			return err
		}
	}
	if f.rows, err = in.Data.Match(f.table); err != nil {
		return err
	}
	warn(cmd, f.rows.Warnings...)
	for i, name := range in.Data.Names {
		if i != timesAt && !slices.Contains(f.rows.Positions, i) {
			warn(cmd, fmt.Sprintf("%s: table %s has no column %q, so that is left out", in.Data.File, f.table.Name, name))
		}
	}
	f.times = times
	oldest := time.Now().Add(-cmp.Or(retention[f.table.Name], device.MaxRetention)).UnixMilli()
	var encoded []byte
	for row := range in.Data.Len() {
		if times != nil && times[row] <= oldest {
			continue
		}
		encoded = encoded[:0]
		for _, column := range f.rows.Columns {
			encoded = column.Value(row).Append(encoded)
		}
		const rowOverhead = 20
		f.kept, f.bytes = append(f.kept, row), f.bytes+rowOverhead+int64(len(encoded))
	}
	if expired := in.Data.Len() - len(f.kept); expired > 0 {
		warn(cmd, fmt.Sprintf("%s: skipped %d of its rows, which have no time or are older than the device keeps", in.Data.File, expired))
	}
	return nil
}

func (f fileImport) events(rows []int) []device.Event {
	events := make([]device.Event, len(rows))
	for i, row := range rows {
		if events[i].Row = (device.Row{}); f.times != nil {
			events[i].Time = time.UnixMilli(f.times[row])
		}
		for j, column := range f.rows.Columns {
			if v := column.Value(row); !v.IsNull() {
				events[i].Row[f.table.Columns[j].Name] = deviceValue(v)
			}
		}
	}
	return events
}

func deviceValue(v value.Value) device.Value {
	switch x, _ := v.Number(); v.Kind() {
	case value.KindInt:
		return device.Int(v.Int())
	case value.KindReal:
		return device.Real(x)
	case value.KindText:
		return device.Text(v.Bytes())
	case value.KindBlob:
		return device.Blob([]byte(v.Bytes()))
	default:
		return device.Value{}
	}
}

func (f fileImport) store(cmd *cobra.Command, d *device.Device) error {
	// Each call of the SDK has a deadline.
	const chunk = 50_000
	bar := progress.Start(cmd.ErrOrStderr(), "importing", int64(len(f.kept)))
	stored := 0
	for rows := range slices.Chunk(f.kept, chunk) {
		events := f.events(rows)
		if err := d.Import(cmd.Context(), f.table.Name, events); err != nil {
			bar.Finish()
			return fmt.Errorf("after %d rows: %w", stored, err)
		}
		stored += len(events)
		bar.Add(len(events))
	}
	bar.Finish()
	fmt.Fprintf(cmd.OutOrStdout(), "added %d rows to %s\n", stored, render.Printable(f.table.Name))
	return nil
}
