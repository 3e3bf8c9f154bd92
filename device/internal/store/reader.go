package store

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const (
	// A page ends at either bound. Between pages the app can go on appending.
	pageRows, pageBytes = 256, 256 << 10
	// rememberBytes bounds the decoded rows that a Reader keeps.
	rememberBytes = 4 << 20
)

// A Window is the rows recorded from Start until just before End, in Unix
// milliseconds of the device's clock. The zero Window is all rows.
type Window struct{ Start, End int64 }

// A Reader serves one check-in, from one goroutine. It remembers small tables,
// so that many windows cost one reading. It must be asked for the same columns of a table each time.
type Reader struct {
	rows *Rows
	// tables has nil for one that is too large to remember.
	tables map[string][]stamped
	room   int
}

type stamped struct {
	at     int64
	values []value.Value
}

// NewReader returns a reader. It may miss rows that are appended later.
func (r *Rows) NewReader() *Reader {
	return &Reader{rows: r, tables: map[string][]stamped{}, room: rememberBytes}
}

// Source returns a window's rows, with only the columns that the sandbox asks for.
func (r *Reader) Source(w Window) sandbox.Source {
	return func(ctx context.Context, table schema.Table, add func([]value.Value) error) error {
		s, err := r.rows.startScan(ctx, table)
		if err != nil {
			return err
		}
		remembered, known := r.tables[table.Name]
		if !known {
			if remembered, err = r.remember(ctx, *s); err != nil {
				return err
			}
			r.tables[table.Name] = remembered
		}
		if w != (Window{}) {
			s.start, s.end = max(s.start, w.Start+s.shift), w.End+s.shift
		}
		if remembered == nil {
			return s.each(ctx, func(row stamped, _ int) error { return add(row.values) })
		}
		for _, row := range remembered {
			if row.at >= s.start && row.at < s.end {
				if err := add(row.values); err != nil {
					return err
				}
			}
		}
		return nil
	}
}

// errEnough ends a visit early.
var errEnough = errors.New("enough rows")

func (r *Reader) remember(ctx context.Context, s scan) ([]stamped, error) {
	rows, room := []stamped{}, r.room
	err := s.each(ctx, func(row stamped, size int) error {
		if rows, room = append(rows, row), room-size; room < 0 {
			return errEnough
		}
		return nil
	})
	if err == nil {
		r.room = room
		return rows, nil
	} else if errors.Is(err, errEnough) {
		return nil, nil
	}
	return nil, err
}

// A scan reads the rows of one table from start until just before end, in steady time.
type scan struct {
	rows       *Rows
	table      schema.Table
	start, end int64
	// shift takes the device's clock to steady time.
	shift int64
	// places has, for each layout up to newest, where each stored column goes in the table, or -1.
	places map[int64][]int
	newest int64
}

func (r *Rows) startScan(ctx context.Context, table schema.Table) (*scan, error) {
	s, name := &scan{rows: r, table: table, places: map[int64][]int{}}, schema.Fold(table.Name)
	return s, r.use(ctx, func() error {
		clock, err := r.readClock()
		if err != nil {
			return err
		}
		s.start, s.end, s.shift = clock.steady-r.retention(name)+1, math.MaxInt64, clock.steady-clock.wall
		return r.each("SELECT id, width, columns FROM layouts WHERE name = ?", []value.Value{value.Text(name)}, func(row []value.Value) error {
			id, columns := row[0].Int(), make([]value.Value, row[1].Int())
			if !value.Decode(columns, row[2].Bytes()) {
				return errUnreadable
			}
			for _, c := range columns {
				s.places[id] = append(s.places[id], schema.Index(table.ColumnNames(), c.Bytes()))
			}
			s.newest = max(s.newest, id)
			return nil
		})
	})
}

var errUnreadable = fmt.Errorf("%w: %s holds a record that cannot be read", ErrDamaged, rowsFile)

// each passes each row to visit, with about its size in memory.
func (s *scan) each(ctx context.Context, visit func(row stamped, size int) error) error {
	const query = `SELECT id, layout, at, data FROM records WHERE id > ? AND at >= ? AND at < ?
		AND layout IN (SELECT id FROM layouts WHERE name = ? AND id <= ?) ORDER BY id`
	const valueSize = 32
	var after int64
	for more := true; more; {
		var page []stamped
		var sizes []int
		total := 0
		args := []value.Value{value.Int(after), value.Int(s.start), value.Int(s.end), value.Text(schema.Fold(s.table.Name)), value.Int(s.newest)}
		err := s.rows.use(ctx, func() error {
			err := s.rows.each(query, args, func(record []value.Value) error {
				values, ok := s.decode(record[1].Int(), record[3].Bytes())
				if !ok {
					return errUnreadable
				}
				size := len(record[3].Bytes()) + valueSize*(1+len(values))
				after, page, sizes = record[0].Int(), append(page, stamped{record[2].Int(), values}), append(sizes, size)
				if total += size; len(page) == pageRows || total > pageBytes {
					return errEnough
				}
				return nil
			})
			if more = errors.Is(err, errEnough); more {
				return nil
			}
			return err
		})
		for i := 0; i < len(page) && err == nil; i++ {
			err = visit(page[i], sizes[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *scan) decode(layout int64, data string) (row []value.Value, ok bool) {
	places := s.places[layout]
	stored, row := make([]value.Value, len(places)), make([]value.Value, len(s.table.Columns))
	if !value.Decode(stored, data) {
		return nil, false
	}
	for i, place := range places {
		if place >= 0 {
			row[place] = stored[i]
		}
	}
	return row, true
}
