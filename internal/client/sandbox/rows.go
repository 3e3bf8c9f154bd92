package sandbox

import (
	"context"
	"math"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Query runs sql and returns the result columns at the given positions.
func (s *Sandbox) Query(ctx context.Context, sql string, columns []int) ([][]value.Value, error) {
	var all collector
	err := s.Run(ctx, sql, columns, &all)
	return all.result, err
}

// Rows is a copy of a result, and its size in bytes.
type Rows struct {
	Values [][]value.Value
	Bytes  int64
}

// Add copies a row.
func (r *Rows) Add(row []value.Value) {
	const rowOverhead, valueOverhead = 48, 32
	own := make([]value.Value, len(row))
	for i, v := range row {
		own[i], r.Bytes = v.Clone(), r.Bytes+valueOverhead+int64(len(v.Bytes()))
	}
	r.Values, r.Bytes = append(r.Values, own), r.Bytes+rowOverhead
}

// collector is the Sink that keeps everything.
type collector struct {
	Rows
	result [][]value.Value
}

func (c *collector) Reset()          { c.Rows = Rows{} }
func (c *collector) Need(int) int64  { return math.MaxInt64 }
func (c *collector) Held() int64     { return c.Bytes }
func (c *collector) ToFinish() int64 { return 0 }

func (c *collector) Finish(context.Context) error {
	c.result = c.Values
	return nil
}
