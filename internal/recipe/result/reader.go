package result

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// maxAddedQuantiles bounds the estimates that a view's quantiles add to all windows together.
const maxAddedQuantiles = 8 * metric.MaxViewEstimates

// A Reader makes one result of a query's releases. Add each that it Wants, oldest window first, and then call Result once.
type Reader struct {
	codec *metric.Codec
	// view has only the query's own dimensions in its Rollup.
	view metric.View
	// byWindow is set if each window has rows of its own. If the windows are added up, sum has them so far.
	byWindow bool
	sum      *metric.Reader
	span     span
	compare  *comparison

	result *analystv1.Result
	rows   []metric.Row
	// cutoffs are those of the rows taken last.
	cutoffs []metric.Cutoff
}

// NewReader returns an error if the view does not suit the query. Any of its windows' codecs will do.
// Zone is the schedule's, in which windows are named and the view's dates are read.
func NewReader(c *metric.Codec, view metric.View, repeat bool, zone string) (_ *Reader, err error) {
	r := &Reader{codec: c, view: view, result: &analystv1.Result{Query: c.Recipe.GetName(), TimeZone: zone, UnshownHistograms: c.Unshown(view)}}
	dimensions := c.Dimensions()
	if repeat {
		dimensions = slices.Insert(dimensions, 0, WindowColumn)
	}
	r.view.Rollup = nil
	for _, name := range view.Rollup {
		at, err := findDimension(c, dimensions, name)
		if err != nil {
			return nil, err
		}
		if name = dimensions[at]; slices.Contains(r.result.RolledUp, name) {
			continue
		}
		if r.result.RolledUp = append(r.result.RolledUp, name); at > 0 || !repeat {
			r.view.Rollup = append(r.view.Rollup, name)
		}
	}
	header, err := c.Header(r.view)
	if err != nil {
		return nil, err
	}
	r.result.Dimensions, r.result.Estimates = header.Dimensions, header.Estimates
	if r.byWindow = repeat && !slices.Contains(r.result.RolledUp, WindowColumn); r.byWindow {
		r.result.Dimensions = slices.Insert(header.Dimensions, 0, WindowColumn)
	} else if repeat {
		r.sum, _ = c.NewReader(r.view) // the header has passed
	}
	if r.span, err = newSpan(c, view, repeat, zone); err != nil {
		return nil, err
	}
	if err := r.planComparison(); err != nil {
		return nil, err
	}
	_, err = sortColumn(r.result, view.Sort)
	return r, err
}

func findDimension(c *metric.Codec, dimensions []string, name string) (int, error) {
	at := schema.Index(dimensions, name)
	if at < 0 {
		advice := hint.Nearest(name, dimensions)
		if schema.SameName(name, WindowColumn) {
			advice = "only a repeating query has it"
		} else if advice == "" {
			advice = "it has none; list some under dimensionCols in a new query"
		}
		return 0, hint.With(fmt.Errorf("query %q has no dimension %.80q", c.Recipe.GetName(), name), advice)
	}
	return at, nil
}

// Read decodes one release as its query file asks.
func Read(c *metric.Codec, release *planv1.Histogram, repeat bool, zone string) (*analystv1.Result, error) {
	r, err := NewReader(c, metric.View{}, repeat, zone)
	if err != nil {
		return nil, err
	}
	if err := r.Add(c, release); err != nil {
		return nil, err
	}
	return r.Result()
}

// Wants reports whether the view takes the window that starts at some time.
func (r *Reader) Wants(start time.Time) bool { return r.span.holds(start) }

// Range returns the first and last times that it Wants. A zero one sets no limit.
func (r *Reader) Range() (from, to time.Time) { return r.span.from, r.span.to }

// NoLaterThan returns a time, or the end of the view's range of windows if that is earlier.
func (r *Reader) NoLaterThan(at time.Time) time.Time {
	if !r.span.to.IsZero() && r.span.to.Before(at) {
		return r.span.to
	}
	return at
}

// Releases returns how many have been added.
func (r *Reader) Releases() int { return len(r.result.GetReleases()) }

// Rows returns how many the releases have given so far.
func (r *Reader) Rows() int { return len(r.rows) }

// Add decodes one run's release.
func (r *Reader) Add(c *metric.Codec, h *planv1.Histogram) (err error) {
	decoder := r.sum
	if decoder == nil {
		if decoder, err = c.NewReader(r.view); err != nil {
			return err
		}
	}
	noise, cutoffs, err := decoder.Add(c, h)
	if err != nil {
		return err
	}
	describe(r.result, c, h, noise, cutoffs)
	if r.sum != nil {
		return nil
	}
	return r.take(decoder, WindowKey(c, r.result.GetTimeZone()))
}

// take adds a decoder's rows to the result.
func (r *Reader) take(decoder *metric.Reader, window value.Value) error {
	table, err := decoder.Table()
	if err != nil {
		return err
	}
	rows, added := int64(len(r.rows)+len(table.Rows)), int64(len(table.Estimates)-len(r.codec.Outputs(metric.View{}))) // with the earlier windows
	if (r.view.CDF != "" || r.view.Histogram != "") && rows > metric.MaxViewEstimates || rows*added > maxAddedQuantiles {
		return metric.ErrViewTooLarge
	}
	for _, row := range table.Rows {
		if r.byWindow {
			row.Key = append([]value.Value{window}, row.Key...)
		}
		r.rows = append(r.rows, row)
	}
	r.cutoffs = table.Cutoffs
	return nil
}

// Result returns the result of what has been added. Its errors are the view's fault, unless a release is damaged.
func (r *Reader) Result() (*analystv1.Result, error) {
	if r.sum != nil {
		if err := r.take(r.sum, value.Value{}); err != nil {
			return nil, err
		}
	}
	r.warnOfCutoffs()
	r.warnOfRollup()
	for _, row := range r.rows {
		out := &analystv1.Row{NotEnoughData: row.NotEnoughData()}
		if len(r.result.GetRolledUp()) > 0 {
			out.Keys = uint64(row.Keys)
		}
		for _, v := range row.Key {
			out.Key = append(out.Key, v.Proto())
		}
		for _, e := range row.Estimates {
			out.Estimates = append(out.Estimates, &analystv1.Estimate{Value: e.Value, Low: e.Low, High: e.High, Exact: e.Exact, NotEnoughData: e.NotEnoughData})
		}
		r.result.Rows = append(r.result.Rows, out)
	}
	if r.compare != nil {
		if err := r.compare.apply(r.result, r.rows); err != nil {
			return nil, err
		}
	}
	if err := Sort(r.result, r.view.Sort, r.view.Reverse); err != nil {
		return nil, err
	}
	Limit(r.result, r.view.Limit)
	return r.result, nil
}

func warn(r *analystv1.Result, kind, message, advice string) {
	r.Warnings = append(r.Warnings, &analystv1.Warning{Kind: kind, Message: message, Advice: advice})
}
