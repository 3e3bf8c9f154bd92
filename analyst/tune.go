package analyst

import (
	"context"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// TuneOptions steer Tune. The zero value works.
type TuneOptions struct {
	// Epsilon is what a new profile spends. Zero: the file's.
	Epsilon float64
	// Again starts a new profile even if there is one that has ended.
	Again bool
	// Top is how many of the largest keys to judge the error by. Zero: 20.
	Top uint32
}

// Tune starts a profile of a query file on the real fleet, which spends epsilon, unless the file has one. Once the
// profile has closed, on its schedule or by Close, another call recommends the file's limits, and spends nothing.
func (c *Client) Tune(ctx context.Context, file string, content []byte, options TuneOptions) (*analystv1.TuneQueryResponse, error) {
	return call(ctx, c, longCall, c.service.TuneQuery, &analystv1.TuneQueryRequest{
		File: &analystv1.File{Name: file, Content: content}, Epsilon: options.Epsilon, Again: options.Again, Top: options.Top,
	})
}
