package tune

import (
	"context"
	"fmt"
	"iter"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A search looks for the limits with the least error.
type search struct {
	*Sample
	ctx context.Context
	// largest is by window.
	largest [][]*judged
	scores  map[string]*score
}

// A score is what some limits are expected to give. It is nil if no plan can have them.
type score struct {
	codec *metric.Codec
	miss
	// byColumn is the part of the squared error that is in the metrics which read each column.
	byColumn []float64
}

func (c *score) squared() float64 {
	if c == nil {
		return math.Inf(1)
	}
	return c.total()
}

func newSearch(ctx context.Context, sample *Sample, top int) *search {
	s := &search{Sample: sample, ctx: ctx, scores: map[string]*score{}}
	for _, w := range s.windows {
		var largest []*judged
		for _, k := range w.largest(top) {
			if !s.modelled || len(s.columns) == 0 || k.cells[0] != nil {
				largest = append(largest, s.judge(k))
			}
		}
		s.largest = append(s.largest, largest)
	}
	return s
}

// score averages the squared error over the device count and the metrics, and over the largest keys. A key weighs as the
// square of its size, so that for a count this is the plain squared error. One that is withheld is wrong by all of its value.
func (s *search) score(l limits) *score {
	id := fmt.Sprint(l.keys, l.rows, l.bounds)
	if known, ok := s.scores[id]; ok || s.ctx.Err() != nil {
		return known
	}
	recipe := proto.CloneOf(s.codec.Recipe)
	recipe.MaxKeysPerDevice, recipe.MaxRowsPerKey, recipe.Bounds = uint32(l.keys), uint32(l.rows), s.recipeBounds(l)
	codec, err := metric.New(recipe, s.codec.Plan.Privacy)
	if s.scores[id] = nil; err != nil {
		return nil
	}
	// With one key, no limit changes the device count, and it would only make the error look smaller.
	estimates, countsDevices := len(recipe.GetMetrics()), len(recipe.GetDimensions()) > 0 || len(recipe.GetMetrics()) == 0
	if countsDevices {
		estimates++
	}
	var weights float64
	for _, j := range slices.Concat(s.largest...) {
		weights += j.weight * float64(estimates)
	}
	c := &score{codec: codec, byColumn: make([]float64, len(s.columns))}
	for w, t := range s.trials(codec, l) {
		for _, j := range s.largest[w] {
			devices, variance := j.keptDevices(l)
			released := t.Released(devices, variance)
			add := func(m miss, columns ...string) {
				m = miss{bias: 1 - released}.plus(m, released)
				c.miss = c.plus(m, j.weight/weights)
				for _, name := range columns {
					if i := s.columnIndex(name); i >= 0 {
						c.byColumn[i] += m.total() * j.weight / weights
					}
				}
			}
			if countsDevices {
				add(missOf(devices-j.devices(), variance+square(t.Sigma(-1, devices)), j.devices()))
			}
			for i, m := range recipe.GetMetrics() {
				add(t.miss(i, m, j), m.GetColumn(), m.GetDenominator())
			}
		}
	}
	s.scores[id] = c
	return c
}

// trials yields each window's. Its limits have the cut-offs of the columns with no bounds.
func (s *search) trials(codec *metric.Codec, l limits) iter.Seq2[int, trial] {
	return func(yield func(int, trial) bool) {
		outlooks := map[float64]*metric.Outlook{}
		for w, largest := range s.largest {
			reports := s.windows[w].reports
			if outlooks[reports] == nil {
				outlooks[reports] = codec.Outlook(reports)
			}
			t := trial{s.Sample, l, outlooks[reports]}
			for i, c := range s.columns {
				if c.numeric && !l.bounds[i].set {
					var totals []iter.Seq2[float64, float64]
					for _, j := range largest {
						totals = append(totals, j.totals(i, l))
					}
					cut := t.Cutoff(c.name, totals)
					t.limits = t.withBound(i, bound{low: cut.Low, high: cut.High, cut: true})
				}
			}
			if !yield(w, t) {
				return
			}
		}
	}
}

// prospect returns nil if no plan can have the limits.
func (s *search) prospect(l limits) *analystv1.Prospect {
	c := s.score(l)
	if c == nil {
		return nil
	}
	p := &analystv1.Prospect{
		Error: math.Sqrt(c.total()), Bias: math.Sqrt(c.bias), Noise: math.Sqrt(c.noise), ReportBytes: uint32(report.Size(c.codec.Plan, report.SuiteX25519)),
	}
	p.Dropped, p.Clamped = s.losses(l)
	for w, t := range s.trials(c.codec, l) {
		released := float64(max(s.codec.DomainSize()-len(s.windows[w].keys), 0)) * t.Released(0, 0)
		for _, k := range s.windows[w].keys {
			released += t.Released(k.keptDevices(l))
		}
		p.KeysReleased += released / float64(len(s.windows))
	}
	return p
}

// A knob is one setting, or one end of a column's bounds.
type knob struct {
	name string
	// column is -1 for a count.
	column int
	// turn returns some limits with each value of the setting, those that are preferred first.
	turn func(limits) []limits
	// take returns the first limits with the second's value of the setting.
	take func(to, from limits) limits
	read func(limits) string
}

// knobs also returns where to start: one key and row, which is where most is released, and bounds that clamp nothing.
func (s *search) knobs(current limits) (all []knob, start limits) {
	var mostKeys, mostRows float64
	for _, k := range s.all {
		for _, h := range k.holdings {
			mostKeys, mostRows = max(mostKeys, h.keys), max(mostRows, h.rows)
		}
	}
	counter := func(name string, values []int, with func(limits, int) limits, of func(limits) int) knob {
		return knob{name, -1, each(values, with), func(to, from limits) limits { return with(to, of(from)) }, func(l limits) string { return fmt.Sprint(of(l)) }}
	}
	start = limits{1, 1, current.bounds}
	if ceiling := s.codec.DomainSize(); len(s.codec.Dimensions()) > 0 {
		if ceiling == 0 || ceiling > plan.MaxKeys {
			ceiling = plan.MaxKeys
		}
		all = append(all, counter("maxKeysPerDevice", counts(mostKeys, ceiling), limits.withKeys, func(l limits) int { return l.keys }))
	} else {
		start.keys = current.keys
	}
	all = append(all, counter("maxRowsPerKey", counts(mostRows, metric.MaxRowsPerKey), limits.withRows, func(l limits) int { return l.rows }))
	for i, c := range s.columns {
		if !c.numeric {
			continue
		}
		lows, highs := s.ends(i)
		if below, _ := s.spare(i); below < 1 && s.codec.Recipe.GetQuantiles().GetLogScale() {
			lows = append(slices.DeleteFunc(lows, func(x float64) bool { return x < 0 }), 0)
		}
		if len(highs) == 0 {
			continue
		}
		end := func(values []float64, with func(b bound, x float64) bound) knob {
			return knob{
				"bounds." + c.name, i,
				each(values, func(l limits, x float64) limits { return l.withBound(i, with(l.bounds[i], x)) }),
				func(to, from limits) limits { return to.withBound(i, from.bounds[i]) },
				func(l limits) string { return l.bounds[i].String() },
			}
		}
		// A column with no bounds takes its other end from where the search starts.
		loosest := bound{low: lows[0], high: highs[0], set: true}
		from := func(b bound) bound { return map[bool]bound{true: b, false: loosest}[b.set] }
		all = append(all,
			end(highs, func(b bound, x float64) bound { return bound{low: from(b).low, high: x, set: true} }),
			end(lows, func(b bound, x float64) bound { return bound{low: x, high: from(b).high, set: true} }))
		// The sums of the widest bounds can overflow.
		for _, high := range highs {
			if next := start.withBound(i, bound{low: max(lows[0], -math.Abs(high)*1e3), high: high, set: true}); s.score(next) != nil {
				start = next
				break
			}
		}
	}
	return all, start
}

func each[T any](values []T, with func(limits, T) limits) func(limits) []limits {
	return func(l limits) (all []limits) {
		for _, v := range values {
			all = append(all, with(l, v))
		}
		return all
	}
}

// within reports whether some limits have at most a share more squared error than a score. For
// a column's bounds that is a share of its own metrics' error, which the others' could hide.
func (s *search) within(share float64, k knob, l limits, best *score) bool {
	part := best.total()
	if k.column >= 0 {
		part = best.byColumn[k.column]
	}
	// No one would trade anything for an error of a millionth.
	return s.score(l).squared() <= best.total()+share*part+1e-12
}

// best turns one knob at a time until none helps. Where errors are about the same it takes
// fewer keys and rows, which release more, and looser bounds, since no interval shows a bias.
func (s *search) best(knobs []knob, l, current limits) limits {
	const rounds, same, worthAChange = 6, 0.04, 0.1
	for round, moved := 0, true; moved && round < rounds; round++ {
		moved = false
		for _, k := range knobs {
			options, least := append(k.turn(l), l), s.score(l)
			for _, option := range options {
				if c := s.score(option); c.squared() < least.squared() {
					least = c
				}
			}
			if least == nil || s.ctx.Err() != nil {
				continue
			}
			next := options[slices.IndexFunc(options, func(option limits) bool { return s.within(same, k, option, least) })]
			l, moved = next, moved || k.read(next) != k.read(l)
		}
	}
	for _, k := range knobs {
		if kept, c := k.take(l, current), s.score(l); c != nil && s.within(worthAChange, k, kept, c) {
			l = kept
		}
	}
	return l
}
