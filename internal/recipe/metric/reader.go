package metric

import (
	"errors"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A Reader adds up releases of one query, and decodes the sum. It adds totals and not
// estimates, so a subtotal's mean or quantile is read just as a single key's is.
type Reader struct {
	codec    *Codec
	view     View
	releases int
	noise    plan.Noise
	// cuts are the widest of any release.
	cuts  map[ref]cut
	lines []line
	// byKey has the position of each line, once several keys can share one.
	byKey map[string]int
}

// A line is what becomes one row, or the rows of one histogram.
type line struct {
	key []value.Value
	subtotal
	// keys is how many were added up, and repeats is how many of them one device can have reported.
	keys, repeats int
	// release is the last that added to it, and inRelease is how many keys that one added.
	release, inRelease int
}

// NewReader returns a Reader of no release, or an error if the view does not suit the query.
func (c *Codec) NewReader(view View) (*Reader, error) {
	_, err := c.Header(view)
	return &Reader{codec: c, view: view, cuts: map[ref]cut{}}, err
}

// Decode reads a release. It is post-processing, so any view may be read any number of times.
func (c *Codec) Decode(h *planv1.Histogram, view View) (*Table, error) {
	r, err := c.NewReader(view)
	if err != nil {
		return nil, err
	}
	if _, _, err := r.Add(c, h); err != nil {
		return nil, err
	}
	return r.Table()
}

// KeysPerReport returns the most keys that one device's report tells of.
func (c *Codec) KeysPerReport() int {
	if _, picksOne := c.scheme.(*local); picksOne {
		return 1
	}
	return c.spec.maxKeys
}

// Kept returns the positions of the dimensions that a view does not add up.
func (c *Codec) Kept(view View) (positions []int) {
	for i, name := range c.Dimensions() {
		if schema.Index(view.Rollup, name) < 0 {
			positions = append(positions, i)
		}
	}
	return positions
}

// Add adds the release of one window, given that window's codec. It returns the release's own noise and cut-offs.
func (r *Reader) Add(c *Codec, h *planv1.Histogram) (_ plan.Noise, cutoffs []Cutoff, err error) {
	if _, known := planv1.Mechanism_name[int32(h.GetMechanism())]; !known {
		return plan.Noise{}, nil, errors.New("the release has noise of a kind that this build does not know")
	}
	r.noise = c.Plan.NoiseOf(h.GetMechanism(), h.GetNumber(), h.GetLast())
	if a, ok := c.scheme.(*additive); ok && len(h.GetBuckets()) > 0 {
		cuts, err := a.findCuts(h, a.shape().GetBlocks(), r.noise)
		if err != nil {
			return r.noise, nil, err
		}
		for block, own := range cuts {
			r.cuts[block] = cut{max(r.cuts[block][0], own[0]), max(r.cuts[block][1], own[1])}
		}
		cutoffs = a.cutoffs(cuts)
	}
	if r.releases++; r.byKey == nil && (r.releases > 1 || len(r.view.Rollup) > 0) {
		r.byKey = map[string]int{}
		for i, l := range r.lines {
			r.byKey[value.Key(l.key...)] = i
		}
	}
	least, kept := float64(c.Plan.Privacy.GetKAnonThreshold()), c.Kept(r.view)
	return r.noise, cutoffs, c.scheme.decode(h, r.noise, func(encoded string, s subtotal) error {
		key, ok := c.spec.keys.values(encoded)
		// Only devices that run other code can send a key that does not decode. Where devices add the noise, the enclave
		// does not see the count that kAnonThreshold is for. A subtotal lacks such a key too, or subtraction would show it.
		if !ok || least > 0 && s.devices() < least {
			return nil
		}
		for to, from := range kept {
			key[to] = key[from]
		}
		return r.addKey(key[:len(kept)], s)
	})
}

func (r *Reader) addKey(key []value.Value, s subtotal) error {
	if r.byKey != nil {
		name := value.Key(key...)
		if at, known := r.byKey[name]; known {
			l := &r.lines[at]
			if l.release != r.releases {
				l.release, l.inRelease = r.releases, 0
			}
			if l.keys, l.inRelease = l.keys+1, l.inRelease+1; l.inRelease <= r.codec.KeysPerReport() {
				l.repeats++
			}
			return l.add(s)
		}
		r.byKey[name] = len(r.lines)
	}
	r.lines = append(r.lines, line{key: key, subtotal: s, keys: 1, repeats: 1, release: r.releases, inRelease: 1})
	return nil
}

// Table decodes what has been added.
func (r *Reader) Table() (*Table, error) {
	c, view := r.codec, r.view
	table, err := c.Header(view)
	if err != nil {
		return nil, err
	}
	table.Noise = r.noise
	if a, ok := c.scheme.(*additive); ok {
		table.Cutoffs = a.cutoffs(r.cuts)
	}
	outputs, bucketed := c.Outputs(view), c.bucketed(view)
	added, extra := 0, len(outputs)-len(c.Outputs(View{}))
	for _, l := range r.lines {
		read, err := l.read(r.cuts)
		if err != nil {
			return nil, err
		}
		c.spec.judge(&read, table.Cutoffs)
		var rows []Row
		if bucketed >= 0 {
			rows = read.buckets(l.key, bucketed, view.CDF != "")
			// A query's own histogram is bounded by its release, and must always be readable.
			if view.CDF != "" || view.Histogram != "" {
				added += len(rows)
			}
		} else {
			rows, added = []Row{{Key: l.key, Estimates: read.estimates(outputs)}}, added+extra
		}
		if added > MaxViewEstimates {
			return nil, ErrViewTooLarge
		}
		for _, row := range rows {
			table.Rows = append(table.Rows, l.finish(row))
		}
	}
	slices.SortStableFunc(table.Rows, func(a, b Row) int { return slices.CompareFunc(a.Key, b.Key, value.Compare) })
	return table, nil
}

func (l line) finish(row Row) Row {
	row.Keys, row.Repeats = l.keys, l.repeats
	for i := range row.Estimates {
		// A device's values under its several keys can be all alike, and then they count as one.
		if s := &row.Estimates[i].Sampling; l.repeats > 1 && s.Error > 0 {
			s.Error, s.Loose = s.Error*math.Sqrt(float64(l.repeats)), true
		}
	}
	return row
}
