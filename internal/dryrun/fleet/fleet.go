// Package fleet makes virtual devices out of data files. They verify, query and
// seal with the SDK's own code, keep nothing, and accept any privacy setting.
package fleet

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Input is a file, and the table that it fills. Several may fill one.
type Input struct {
	Table string
	Data  *tabular.Table
}

// Layout says how to split files into devices.
type Layout struct {
	DeviceColumn string
	// TimeColumn places rows in windows. A file without it has its rows in every window.
	TimeColumn string
	// Declared tables keep their types. The others' are inferred.
	Declared []schema.Table
	// Retention is how long the app keeps the rows of some tables. The rest have the
	// SDK's default, and NoRetention lifts both. Only rows with times can expire.
	Retention   map[string]time.Duration
	NoRetention bool
}

// Fleet is safe for concurrent use.
type Fleet struct {
	Tables []schema.Table
	// Devices are numbered from zero.
	Devices int
	// First and Last are the times of the oldest and newest rows, or zero if no row has a time.
	First, Last time.Time
	// Warnings tell what was skipped or assumed.
	Warnings []string

	parts []*part
	// zone is every device's local time.
	zone *time.Location
}

// A part is one file, with its rows grouped by device.
type part struct {
	table schema.Table
	data  *tabular.Table
	typed *tabular.Rows
	// times has each row's Unix milliseconds. It is nil if the file has no times.
	times []int64
	// retention is in milliseconds, or zero if no row expires.
	retention int64
	// Device d has rows[start[d]:start[d+1]].
	start, rows []int32
}

// New splits the inputs into one device for each value of the device column.
func New(inputs []Input, layout Layout) (*Fleet, error) {
	f := &Fleet{Tables: Tables(inputs, layout.Declared)}
	ids := deviceIDs{}
	owners := make([][]int32, len(inputs))
	for i, in := range inputs {
		p := &part{table: f.Tables[schema.Index(schema.Names(f.Tables), in.Table)], data: in.Data}
		var err error
		if p.typed, err = in.Data.Match(p.table); err != nil {
			return nil, err
		}
		f.Warnings = append(f.Warnings, p.typed.Warnings...)
		if owners[i], err = f.assign(p, layout, ids); err != nil {
			return nil, err
		}
		f.parts = append(f.parts, p)
	}
	if layout.TimeColumn != "" && !slices.ContainsFunc(f.parts, func(p *part) bool { return p.times != nil }) {
		_, err := inputs[0].Data.Column(layout.TimeColumn, "--time-col")
		return nil, err
	}
	if !slices.ContainsFunc(inputs, func(in Input) bool { return in.Data.Len() > 0 }) {
		return nil, hint.At(inputs[0].Data.File, 0, "the file has no rows, so there are no devices", "export it again")
	}
	if f.Devices = len(ids); f.Devices == 0 {
		return nil, hint.With(fmt.Errorf("no row has a value in %q, so there are no devices", layout.DeviceColumn), "check --device-col")
	}
	for i, p := range f.parts {
		p.group(owners[i], f.Devices)
	}
	f.zone = inputs[0].Data.Zone()
	return f, f.setRetention(layout)
}

// Tables returns the declared tables, and an inferred one for each other name among the inputs.
func Tables(inputs []Input, declared []schema.Table) []schema.Table {
	tables := slices.Clone(declared)
	for _, in := range inputs {
		if schema.Index(schema.Names(tables), in.Table) >= 0 {
			continue
		}
		var files []*tabular.Table
		for _, other := range inputs {
			if schema.SameName(other.Table, in.Table) {
				files = append(files, other.Data)
			}
		}
		tables = append(tables, tabular.Infer(in.Table, files...))
	}
	return tables
}

// deviceIDs numbers the devices. The text "7" and the numbers 7 and 7.0 are one device.
type deviceIDs map[string]int32

// assign returns each row's device, or -1 for a row that is skipped.
func (f *Fleet) assign(p *part, layout Layout, ids deviceIDs) ([]int32, error) {
	idColumn, err := p.data.Column(layout.DeviceColumn, "--device-col")
	if err != nil {
		return nil, err
	}
	var owner tabular.Typed
	if i := slices.Index(p.typed.Positions, idColumn); i >= 0 {
		owner = p.typed.Columns[i]
	} else if owner, err = p.data.As(idColumn, schema.Blob); err != nil {
		return nil, err
	}
	if timeColumn := p.data.Find(layout.TimeColumn); timeColumn >= 0 {
		if p.times, err = p.data.Times(timeColumn); err != nil {
			return nil, err
		}
	} else if layout.TimeColumn != "" {
		f.Warnings = append(f.Warnings, fmt.Sprintf("%s: there is no column %q, so its rows are in every window", p.data.File, layout.TimeColumn))
	}
	owners := slices.Repeat([]int32{-1}, p.data.Len())
	var noDevice, noTime, tooLarge int
	values := make([]value.Value, len(p.table.Columns))
	room := sandbox.MaxValueBytes - sandbox.RowBytes(values)
	var rounded string
	for row := range owners {
		id := owner.Value(row)
		if id.IsNull() || id == value.Text("") {
			noDevice++
			continue
		}
		if cell := p.data.Cell(row, idColumn); id.Kind() == value.KindReal && looksRounded(id, cell) {
			rounded = cell
		}
		name := id.Canonical().String()
		device, known := ids[name]
		if !known {
			device = int32(len(ids))
			ids[name] = device
		}
		if p.typed.Bytes(row) > room {
			if p.typed.Read(row, values); record.CheckSize(p.table.Name, values) != nil {
				tooLarge++
				continue
			}
		}
		if p.times != nil {
			if p.times[row] == tabular.NoTime {
				noTime++
				continue
			}
			f.span(time.UnixMilli(p.times[row]).UTC())
		}
		owners[row] = device
	}
	if rounded != "" {
		f.Warnings = append(f.Warnings, fmt.Sprintf("%s: ids such as %s look rounded, so several devices may count as one; export the ids as text", p.data.File, rounded))
	}
	f.warn(p.data.File, noDevice, "have no "+layout.DeviceColumn)
	f.warn(p.data.File, noTime, "have no "+layout.TimeColumn)
	f.warn(p.data.File, tooLarge, fmt.Sprintf("are over the %d KiB that a device accepts", sandbox.MaxValueBytes>>10))
	return owners, nil
}

// looksRounded finds what a spreadsheet or a float makes of a long id.
func looksRounded(id value.Value, cell string) bool {
	x, _ := id.Number()
	return math.Abs(x) >= 1<<53 || math.Abs(x) >= 1e11 && strings.ContainsAny(cell, "eE")
}

func (f *Fleet) span(at time.Time) {
	if f.First.IsZero() || at.Before(f.First) {
		f.First = at
	}
	if f.Last.IsZero() || at.After(f.Last) {
		f.Last = at
	}
}

func (f *Fleet) warn(file string, skipped int, why string) {
	if skipped > 0 {
		f.Warnings = append(f.Warnings, fmt.Sprintf("%s: skipped %d of its rows, which %s", file, skipped, why))
	}
}

// group sorts the rows by device, and each device's in the order that an app would
// record them: by their times, and then as the file has them.
func (p *part) group(owners []int32, devices int) {
	p.start = make([]int32, devices+1)
	for _, d := range owners {
		if d >= 0 {
			p.start[d+1]++
		}
	}
	for d := range devices {
		p.start[d+1] += p.start[d]
	}
	p.rows = make([]int32, p.start[devices])
	next := slices.Clone(p.start)
	for row, d := range owners {
		if d >= 0 {
			p.rows[next[d]] = int32(row)
			next[d]++
		}
	}
	for d := 0; d < devices && p.times != nil; d++ {
		slices.SortStableFunc(p.rowsOf(d), func(a, b int32) int { return cmp.Compare(p.times[a], p.times[b]) })
	}
}

func (p *part) rowsOf(device int) []int32 { return p.rows[p.start[device]:p.start[device+1]] }

// Truths returns the columns whose TRUE and FALSE are read as 1 and 0.
func (f *Fleet) Truths() (columns []string) {
	for _, p := range f.parts {
		for i, column := range p.typed.Columns {
			if name := p.table.Columns[i].Name; column.Truths() && !slices.Contains(columns, name) {
				columns = append(columns, name)
			}
		}
	}
	return columns
}
