// Package fleet makes virtual devices out of data files. They verify, query and
// seal with the SDK's own code, keep nothing, and accept any privacy setting.
package fleet

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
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
	// Tables have the types that suit any query. A query may settle on others.
	Tables []schema.Table
	// Devices are numbered from zero.
	Devices int
	// First and Last are the times of the oldest and newest rows, or zero if no row has a time.
	First, Last time.Time
	// Warnings tell what was skipped or assumed.
	Warnings []string

	inputs   []Input
	declared int
	parts    []*part
	// readings has one for each query so far.
	mu       sync.Mutex
	readings map[string]*reading
	// zone is every device's local time.
	zone *time.Location
}

// A part is one file, with its rows grouped by device.
type part struct {
	// table is a position in Tables.
	table int
	data  *tabular.Table
	// times has each row's Unix milliseconds. It is nil if the file has no times.
	times []int64
	// retention is in milliseconds, or zero if no row expires.
	retention int64
	// Device d has rows[start[d]:start[d+1]].
	start, rows []int32
}

// New splits the inputs into one device for each value of the device column.
func New(inputs []Input, layout Layout) (*Fleet, error) {
	if !slices.ContainsFunc(inputs, func(in Input) bool { return in.Data.Len() > 0 }) {
		return nil, emptyError(inputs[0].Data)
	}
	f := &Fleet{inputs: inputs, declared: len(layout.Declared), readings: map[string]*reading{}}
	var err error
	// What is assumed of a column is told once a query reads it.
	if f.Tables, _, err = Tables(inputs, layout.Declared); err != nil {
		return nil, err
	}
	times, warnings, err := Times(inputs, layout.TimeColumn, time.Now())
	ids := deviceIDs{}
	var owners [][]int32
	for i, in := range inputs {
		if f.Warnings = append(f.Warnings, in.Data.Warnings...); in.Data.Len() == 0 {
			f.Warnings = append(f.Warnings, in.Data.File+": the file has no rows")
			continue
		}
		id, idErr := in.Data.Field(layout.DeviceColumn, "--device-col")
		if idErr != nil || err != nil {
			return nil, cmp.Or(idErr, err)
		}
		p := &part{table: schema.Index(schema.Names(f.Tables), in.Table), data: in.Data, times: times[i]}
		if p.times == nil && layout.TimeColumn != "" {
			f.Warnings = append(f.Warnings, fmt.Sprintf("%s: there is no column %q, so its rows are in every window", p.data.File, layout.TimeColumn))
		}
		f.parts, owners = append(f.parts, p), append(owners, f.assign(p, id, layout, ids))
	}
	f.Warnings = slices.Concat(f.Warnings, warnings, ids.warnings())
	if f.Devices = len(ids); f.Devices == 0 {
		return nil, hint.With(fmt.Errorf("no row has a value in %q, so there are no devices", layout.DeviceColumn), "check --device-col")
	}
	for i, p := range f.parts {
		p.group(owners[i], f.Devices)
	}
	f.zone = inputs[0].Data.Zone()
	return f, f.setRetention(layout)
}

func emptyError(data *tabular.Table) error {
	if len(data.Names) == 0 {
		return hint.At(data.File, 0, "the file is empty", "it needs a line that names the columns, and then the rows")
	}
	return hint.At(data.File, 0, "the file has no rows, so there are no devices", "export it again")
}

// Tables returns the declared tables, and an inferred one for each other name among the inputs.
func Tables(inputs []Input, declared []schema.Table) (tables []schema.Table, warnings []string, _ error) {
	tables = slices.Clone(declared)
	for _, in := range inputs {
		if schema.Index(schema.Names(tables), in.Table) >= 0 {
			continue
		}
		table, more := tabular.Infer(in.Table, nil, filesOf(inputs, in.Table)...)
		if len(table.Columns) == 0 {
			return nil, nil, emptyError(in.Data)
		}
		tables, warnings = append(tables, table), append(warnings, more...)
	}
	return tables, warnings, nil
}

func filesOf(inputs []Input, table string) (files []*tabular.Table) {
	for _, in := range inputs {
		if schema.SameName(in.Table, table) {
			files = append(files, in.Data)
		}
	}
	return files
}

// deviceIDs numbers the devices, by their ids as they are written.
type deviceIDs map[string]int32

// warnings finds what happens when one of several files has held the ids as floats.
func (ids deviceIDs) warnings() []string {
	var first string
	for id := range ids {
		if whole, ok := strings.CutSuffix(id, ".0"); ok && (first == "" || whole < first) {
			if _, both := ids[whole]; both {
				first = whole
			}
		}
	}
	if first == "" {
		return nil
	}
	return []string{fmt.Sprintf("the ids %.40q and %.42q count as two devices; if they are one, export the ids in one way", first, first+".0")}
}

// assign returns each row's device, or -1 for a row that is skipped.
func (f *Fleet) assign(p *part, owner tabular.Field, layout Layout, ids deviceIDs) []int32 {
	owners := slices.Repeat([]int32{-1}, p.data.Len())
	var noDevice, noTime int
	for row := range owners {
		id := owner.ID(row)
		if id == "" {
			noDevice++
			continue
		}
		device, known := ids[id]
		if !known {
			device = int32(len(ids))
			ids[id] = device
		}
		switch {
		case p.times == nil:
		case p.times[row] == tabular.NoTime:
			noTime++
			continue
		case p.times[row] == tabular.Absurd:
			continue
		default:
			f.span(time.UnixMilli(p.times[row]).UTC())
		}
		owners[row] = device
	}
	f.Warnings = slices.Concat(f.Warnings, owner.IDWarnings(),
		skipped(p.data.File, noDevice, "have no "+layout.DeviceColumn), skipped(p.data.File, noTime, "have no "+layout.TimeColumn))
	return owners
}

func (f *Fleet) span(at time.Time) {
	if f.First.IsZero() || at.Before(f.First) {
		f.First = at
	}
	if f.Last.IsZero() || at.After(f.Last) {
		f.Last = at
	}
}

func skipped(file string, rows int, why string) []string {
	if rows == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s: skipped %d of its rows, which %s", file, rows, why)}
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
