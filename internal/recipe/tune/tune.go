// Package tune recommends a query's bounds, maxKeysPerDevice and maxRowsPerKey, by the error that bias and noise make together.
//
// Make a Tuner. Then either fill a Sample with the devices' rows and call FromSample, or call FromProfile. The bias
// is worked out from the rows, and the noise and threshold are those of the real plan for each setting that is tried.
package tune

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// DefaultTop is about as many keys as a chart shows.
const DefaultTop = 20

// A Tuner tunes one query.
type Tuner struct {
	// Codec is the query's plan, with stand-ins for the bounds of the columns in Lacking.
	Codec   *metric.Codec
	Lacking []string
	// Rewrite returns the query's file with some limits, of which zero means as it is.
	Rewrite func(maxKeysPerDevice, maxRowsPerKey uint32, bounds []*recipev1.Bounds) ([]byte, error)
	// Top is how many of the largest keys the error is of. Zero: DefaultTop.
	Top int
}

func warning(message, advice string) *analystv1.Warning {
	return &analystv1.Warning{Kind: "tune", Message: message, Advice: advice}
}

// FromSample recommends from devices' own rows.
func (t *Tuner) FromSample(ctx context.Context, s *Sample) (*analystv1.Tuning, error) {
	if len(s.all) == 0 && s.outside > 0 {
		return nil, hint.With(errors.New("no row has a key that the query can keep, so there is nothing to tune on"), "check `domain` and `maxKeyBytes`")
	} else if len(s.all) == 0 {
		return nil, hint.With(errors.New("the SQL returns no row on any device, so there is nothing to tune on"), "check its WHERE, the window and `eligibility`")
	}
	tuning, err := t.recommend(ctx, s)
	if err != nil {
		return nil, err
	}
	tuning.Warnings = append(tuning.Warnings, warning(
		"settings that are tuned on real users' rows reveal something of those rows, and epsilon does not cover it: every device reads them",
		"tune on test data or rows that you may publish, or use `pawpaw query tune`, which is private"))
	return tuning, nil
}

// FromProfile recommends from a profile of the query.
func (t *Tuner) FromProfile(ctx context.Context, f *metric.Findings) (*analystv1.Tuning, error) {
	s := model(t.Codec, f)
	if s == nil {
		return nil, hint.With(fmt.Errorf("of the %d devices that answered the profile, too few have rows to tell anything from its noise", f.Reports),
			"run it with --again and a larger --epsilon, or when more devices can answer")
	}
	tuning, err := t.recommend(ctx, s)
	if err != nil {
		return nil, err
	}
	tuning.Warnings = append(tuning.Warnings, warning(
		"a profile sees sizes and not keys, so these figures are rough, and take as many devices to answer the query as answered the profile",
		"add `profile: true` to have the result say what it lost"))
	return tuning, nil
}

func (t *Tuner) recommend(ctx context.Context, sample *Sample) (*analystv1.Tuning, error) {
	recipe, top := t.Codec.Recipe, cmp.Or(t.Top, DefaultTop)
	current := limits{int(recipe.GetMaxKeysPerDevice()), int(recipe.GetMaxRowsPerKey()), make([]bound, len(sample.columns))}
	draft := current
	for _, b := range recipe.GetBounds() {
		if i := sample.columnIndex(b.GetColumn()); sample.columns[i].numeric {
			draft = draft.withBound(i, bound{low: b.GetLow(), high: b.GetHigh(), set: true})
			if !slices.Contains(t.Lacking, b.GetColumn()) {
				current = current.withBound(i, draft.bounds[i])
			}
		}
	}
	s := newSearch(ctx, sample, top)
	knobs, start := s.knobs(draft)
	for _, name := range t.Lacking {
		if !slices.ContainsFunc(knobs, func(k knob) bool { return k.column == s.columnIndex(name) }) {
			return nil, hint.With(fmt.Errorf("too few devices have a number in column %q to find its bounds", name), "check the SQL, or set its `bounds` by hand")
		}
	}
	best := s.best(knobs, start, current)
	tuning := &analystv1.Tuning{Query: recipe.GetName(), Before: s.prospect(current), After: s.prospect(best), Devices: uint64(math.Round(s.Devices()))}
	for _, largest := range s.largest {
		tuning.Top = max(tuning.Top, uint32(len(largest)))
	}
	for len(knobs) > 0 {
		// A column has a knob for each end of its bounds.
		n := 1
		if knobs[0].column >= 0 {
			n = 2
		}
		tuning.Settings, knobs = append(tuning.Settings, s.setting(knobs[:n], best, current)), knobs[n:]
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	tuning.Warnings = s.doubts(tuning.GetAfter())
	var err error
	// A limit that can matter is written even where it is the default, which tells `query check` that it was chosen.
	var keys, rows uint32
	if len(recipe.GetDimensions()) > 0 {
		keys = uint32(best.keys)
	}
	if len(recipe.GetMetrics()) > 0 || best.rows != current.rows {
		rows = uint32(best.rows)
	}
	tuning.File, err = t.Rewrite(keys, rows, s.recipeBounds(best))
	return tuning, err
}

// setting shows the recommended value, the present one, and some on each side.
func (s *search) setting(knobs []knob, best, current limits) *analystv1.Setting {
	k := knobs[0]
	out := &analystv1.Setting{Name: k.name, Current: k.read(current), Recommended: k.read(best)}
	size := func(l limits) float64 {
		if k.column < 0 {
			return float64(l.keys) * float64(l.rows)
		} else if b := l.bounds[k.column]; b.set {
			return b.high - b.low
		}
		return math.MaxFloat64
	}
	bySize := func(a, b limits) int { return cmp.Compare(size(a), size(b)) }
	shown, others := []limits{best, k.take(best, current)}, []limits{}
	for _, end := range knobs {
		options := slices.DeleteFunc(end.turn(best), func(l limits) bool { return s.score(l) == nil })
		if others = append(others, options...); k.column >= 0 && len(options) > 0 {
			shown = append(shown, options[0]) // it clamps nothing at that end
		}
	}
	slices.SortStableFunc(others, bySize)
	// Each is about twice, or half, the one before.
	const apart, eachSide = 1.8, 3
	for side, order := range []func(func(int, limits) bool){slices.All(others), slices.Backward(others)} {
		last, n := size(best), 0
		for _, l := range order {
			if n < eachSide && (side == 0 && size(l) >= last*apart || side == 1 && size(l) <= last/apart) {
				shown, last, n = append(shown, l), size(l), n+1
			}
		}
	}
	slices.SortStableFunc(shown, bySize)
	for _, l := range shown {
		if p := s.prospect(l); p != nil && !slices.ContainsFunc(out.Choices, func(c *analystv1.Choice) bool { return c.GetValue() == k.read(l) }) {
			out.Choices = append(out.Choices, &analystv1.Choice{Value: k.read(l), Prospect: p})
		}
	}
	return out
}

// doubts says where the best settings are still poor.
func (s *search) doubts(p *analystv1.Prospect) (all []*analystv1.Warning) {
	if least := float64(s.codec.Plan.Privacy.GetMinReports()); s.Devices() < least {
		all = append(all, warning(fmt.Sprintf("%.0f devices would report, and a release needs %.0f", s.Devices(), least), "lower `minReports`"))
	}
	const poor = 0.25
	if p.GetError() > poor {
		all = append(all, warning(fmt.Sprintf("even the best settings leave an error of %.0f%%", 100*p.GetError()),
			"it takes more devices, a larger `epsilon`, coarser keys or fewer metrics; aggregating in the SQL to one row a key often helps"))
	}
	if dropped, _ := s.losses(s.unlimited()); dropped >= 0.01 {
		all = append(all, warning(fmt.Sprintf("%.0f%% of the rows have a key that is outside `domain` or longer than `maxKeyBytes`", 100*dropped),
			"no tuning keeps those, and the error leaves them out"))
	}
	return all
}
