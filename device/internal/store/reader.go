package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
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

// A Reader serves the answers that are charged to some days, from one goroutine, and
// reads no other day. It remembers small tables, so that many windows cost one reading.
// It must be asked for the same columns of a table each time.
type Reader struct {
	rows *Rows
	days budget.Spans
	// tables has nil for one that is too large to remember.
	tables map[string][]stamped
	room   int
}

type stamped struct {
	at     int64
	values []value.Value
}

// NewReader returns a reader. It may miss rows that are appended later.
func (r *Rows) NewReader(days budget.Spans) *Reader {
	return &Reader{rows: r, days: days, tables: map[string][]stamped{}, room: rememberBytes}
}

// Source returns the rows that are stamped within a window, with only the columns that the sandbox asks for.
func (r *Reader) Source(window budget.Spans) sandbox.Source {
	return func(ctx context.Context, table schema.Table, add func([]value.Value) error) (err error) {
		visit := func(row stamped, _ int) error {
			if !window.Has(row.at) {
				return nil
			}
			return add(row.values)
		}
		remembered, known := r.tables[table.Name]
		if !known {
			if remembered, err = r.remember(ctx, table); err != nil {
				return err
			}
			r.tables[table.Name] = remembered
		}
		if remembered == nil {
			return r.scan(ctx, table, window.Hull(), visit)
		}
		for i := 0; i < len(remembered) && err == nil; i++ {
			err = visit(remembered[i], 0)
		}
		return err
	}
}

// errEnough ends a visit early.
var errEnough = errors.New("enough rows")

func (r *Reader) remember(ctx context.Context, table schema.Table) ([]stamped, error) {
	rows, room := []stamped{}, r.room
	err := r.scan(ctx, table, r.days.Hull(), func(row stamped, size int) error {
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

// A scan reads the unexpired rows of one table, in the order of their recording.
type scan struct {
	*Reader
	table schema.Table
	span  budget.Span
	// The rows have ids above after and up to last, and steady times above oldest.
	after, last, oldest int64
	// places has, for each layout up to newest, where each stored column goes in the table, or -1.
	places map[int64][]int
	newest int64
}

// scan passes each row of a span to visit, with about its size in memory.
func (r *Reader) scan(ctx context.Context, table schema.Table, span budget.Span, visit func(row stamped, size int) error) error {
	s := &scan{Reader: r, table: table, span: span, places: map[int64][]int{}}
	if err := s.start(ctx); err != nil {
		return err
	}
	return s.each(ctx, visit)
}

func (s *scan) start(ctx context.Context) error {
	r, name := s.rows, schema.Fold(s.table.Name)
	return r.read(ctx, func() error {
		clock, err := r.readClock()
		if err != nil {
			return err
		}
		s.oldest = clock.steady - r.retention(name)
		const extent = "SELECT min(first) - 1, max(last) FROM extents WHERE until > ? AND since < ?"
		err = r.each(extent, []value.Value{value.Int(s.span.Start), value.Int(s.span.End)}, func(row []value.Value) error {
			s.after, s.last = row[0].Int(), row[1].Int()
			return nil
		})
		if err != nil {
			return err
		}
		return r.each("SELECT id, width, columns FROM layouts WHERE name = ?", []value.Value{value.Text(name)}, func(row []value.Value) error {
			id, columns := row[0].Int(), make([]value.Value, row[1].Int())
			if !value.Decode(columns, row[2].Bytes()) {
				return errUnreadable
			}
			for _, c := range columns {
				s.places[id] = append(s.places[id], schema.Index(s.table.ColumnNames(), c.Bytes()))
			}
			s.newest = max(s.newest, id)
			return nil
		})
	})
}

var errUnreadable = fmt.Errorf("%w: %s holds a record that cannot be read", ErrDamaged, rowsFile)

func (s *scan) each(ctx context.Context, visit func(row stamped, size int) error) error {
	const query = `SELECT id, layout, at, data FROM records WHERE id > ? AND id <= ? AND at >= ? AND at < ? AND at + lead > ?
		AND layout IN (SELECT id FROM layouts WHERE name = ? AND id <= ?) ORDER BY id`
	const valueSize = 32
	for more := true; more; {
		var page []stamped
		var sizes []int
		total := 0
		args := []value.Value{
			value.Int(s.after), value.Int(s.last), value.Int(s.span.Start), value.Int(s.span.End), value.Int(s.oldest),
			value.Text(schema.Fold(s.table.Name)), value.Int(s.newest),
		}
		err := s.rows.use(ctx, func() error {
			err := s.rows.each(query, args, func(record []value.Value) error {
				if s.after = record[0].Int(); !s.days.Has(record[2].Int()) {
					return nil
				}
				values, ok := s.decode(record[1].Int(), record[3].Bytes())
				if !ok {
					return errUnreadable
				}
				size := len(record[3].Bytes()) + valueSize*(1+len(values))
				page, sizes = append(page, stamped{record[2].Int(), values}), append(sizes, size)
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
