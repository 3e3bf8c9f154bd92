package devicedir

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Import says what to add to a device, and where to tell of it.
type Import struct {
	// Read is called once the device has been found, because it can take long.
	Read       func() ([]fleet.Input, error)
	TimeColumn string
	Bars       io.Writer
	Warn       func(...string)
	Added      func(table string, rows int)
}

// Import adds the rows of data files, and infers any table that the device lacks.
func (d Dir) Import(ctx context.Context, o Import) error {
	settings, err := d.Settings()
	if err != nil {
		return err
	}
	key, err := d.readKey(false)
	if err != nil {
		return err
	}
	declared, err := schema.Parse(d.SettingsPath(), settings.Schema)
	if err != nil {
		return err
	}
	inputs, err := o.Read()
	if err != nil {
		return err
	}
	tables, typeWarnings, err := fleet.Tables(inputs, declared)
	if err != nil {
		return err
	}
	times, timeWarnings, err := fleet.Times(inputs, o.TimeColumn, time.Now())
	if err != nil {
		return err
	}
	o.Warn(append(typeWarnings, timeWarnings...)...)
	settings.Schema = schema.SQL(tables...)
	config := settings.Config(d.Path, key)

	// Every file is read to its end before any row is stored.
	imports := make([]fileImport, len(inputs))
	for i, in := range inputs {
		imports[i] = fileImport{table: tables[schema.Index(schema.Names(tables), in.Table)], times: times[i]}
		if err := imports[i].read(o, in, config.Retention); err != nil {
			return err
		}
	}
	return Use(ctx, config, func(opened *device.Device) error {
		if opened.OptedOut() {
			return hint.With(fmt.Errorf("the device in %s is opted out, so it records nothing", d.Path), "undo that with `pawpaw device opt-in`")
		}
		if len(tables) > len(declared) {
			if err := configfile.Write(d.SettingsPath(), settings); err != nil {
				return err
			}
		}
		warnOfSizeCap(o, imports, cmp.Or(config.MaxBytes, device.DefaultMaxBytes))
		for _, file := range imports {
			if err := file.store(ctx, o, opened); err != nil {
				return err
			}
		}
		return nil
	})
}

// A fileImport is one file's rows, ready to be stored.
type fileImport struct {
	table schema.Table
	rows  *tabular.Rows
	// times is nil if the rows count as recorded now.
	times []int64
	// kept are the rows that are not too old, in the order of their times.
	kept []int
	// bytes is about what they take in the store.
	bytes int64
}

func warnOfSizeCap(o Import, imports []fileImport, limit int64) {
	var total int64
	for _, f := range imports {
		total += f.bytes
	}
	if total > limit {
		o.Warn(fmt.Sprintf("the rows take about %d bytes and the device keeps %d, so the first will be dropped; raise maxBytes in %s", total, limit, SettingsFile))
	}
}

func (f *fileImport) read(o Import, in fleet.Input, retention map[string]time.Duration) (err error) {
	times, timesAt := f.times, in.Data.Find(o.TimeColumn)
	if in.Data.Len() == 0 {
		o.Warn(in.Data.File + ": the file has no rows")
		return nil
	} else if o.TimeColumn != "" && times == nil {
		_, err := in.Data.Field(o.TimeColumn, "--time-col")
		return err
	}
	if f.rows, err = in.Data.Match(f.table, nil); err != nil {
		return err
	}
	o.Warn(slices.Concat(in.Data.Warnings, f.rows.Warnings)...)
	for i, name := range in.Data.Names {
		if i != timesAt && !slices.Contains(f.rows.Positions, i) {
			o.Warn(fmt.Sprintf("%s: table %s has no column %q, so that is left out", in.Data.File, f.table.Name, name))
		}
	}
	keep := device.MaxRetention
	for table, d := range retention {
		if schema.SameName(table, f.table.Name) {
			keep = d
		}
	}
	oldest, values := time.Now().Add(-keep).UnixMilli(), make([]value.Value, len(f.table.Columns))
	var encoded []byte
	expired := 0
	for row := range in.Data.Len() {
		if times != nil && times[row] <= oldest {
			if times[row] != tabular.Absurd {
				expired++
			}
			continue
		}
		f.rows.Read(row, values)
		if err := record.CheckSize(f.table.Name, values); err != nil {
			return hint.With(fmt.Errorf("%s: row %d: %w", in.Data.File, row+1, err), "shorten or remove the row")
		}
		encoded = encoded[:0]
		for _, v := range values {
			encoded = v.Append(encoded)
		}
		const rowOverhead = 20
		f.kept, f.bytes = append(f.kept, row), f.bytes+rowOverhead+int64(len(encoded))
	}
	if times != nil {
		slices.SortStableFunc(f.kept, func(a, b int) int { return cmp.Compare(times[a], times[b]) })
	}
	if expired > 0 {
		o.Warn(fmt.Sprintf("%s: skipped %d of its rows, which have no time or are older than the device keeps", in.Data.File, expired))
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
			if !column.LeftOut(row) {
				events[i].Row[f.table.Columns[j].Name] = deviceValue(column.Value(row))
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

func (f fileImport) store(ctx context.Context, o Import, d *device.Device) error {
	// Each call of the SDK has a deadline.
	const chunk = 50_000
	bar := progress.Start(o.Bars, "importing", int64(len(f.kept)))
	stored := 0
	for rows := range slices.Chunk(f.kept, chunk) {
		events := f.events(rows)
		if err := d.Import(ctx, f.table.Name, events); err != nil {
			bar.Finish()
			return fmt.Errorf("after %d rows: %w", stored, err)
		}
		stored += len(events)
		bar.Add(len(events))
	}
	bar.Finish()
	o.Added(f.table.Name, stored)
	return nil
}
