package console

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// maxBases bounds the values of one dimension that the form offers as a base. An address can name any.
const maxBases = 50

// controls are the ways in which a result can be read.
type controls struct {
	Histograms, Rollups []option
	Bases               []optionGroup
	// First and Last are the days of a repeating query's oldest and newest windows.
	First, Last string
	// Reset is the address of the plain result, if this is another.
	Reset string
}

type option struct {
	Value, Label string
	Chosen       bool
}

type optionGroup struct {
	Label   string
	Options []option
}

// bucketEdges returns how many of a result's last dimensions are the edges of a histogram's buckets.
func bucketEdges(r *analystv1.Result) int {
	if name := result.ParseName(r.GetEstimates()[0]); name.Is(result.Histogram) {
		return name.Edges()
	}
	return 0
}

// hasDifference reports whether a comparison adds a column for an estimate.
func hasDifference(estimate string) bool {
	return result.ParseName(estimate).Is(result.Mean, result.Ratio)
}

func controlsOf(v *visit, r reading) controls {
	var c controls
	values, shown := v.URL.Query(), r.Result
	if r.reshaped() || values.Has("limit") {
		c.Reset = v.link("compare", "", "rollup", "", "histogram", "", "from", "", "to", "", "limit", "", "sort", "", "reverse", "", "page", "", "slice", "")
	}
	for _, name := range shown.GetUnshownHistograms() {
		c.Histograms = append(c.Histograms, option{name, "the histogram of " + render.Printable(name), false})
	}
	if name := r.request.GetHistogram(); name != "" {
		c.Histograms = append(c.Histograms, option{name, "the histogram of " + render.Printable(name), true})
	}
	dimensions := shown.GetDimensions()[:len(shown.GetDimensions())-bucketEdges(shown)]
	for _, name := range slices.Sorted(slices.Values(slices.Concat(dimensions, shown.GetRolledUp()))) {
		c.Rollups = append(c.Rollups, option{name, render.Printable(name), slices.Contains(shown.GetRolledUp(), name)})
	}
	if runs := r.GetRuns(); r.Several() && len(runs) > 0 {
		c.First, c.Last = r.windowKey(&analystv1.Run{WindowStart: r.GetTotals().GetOldest()})[:len(time.DateOnly)], r.windowKey(runs[len(runs)-1])[:len(time.DateOnly)]
	}
	if slices.ContainsFunc(shown.GetEstimates(), hasDifference) {
		c.Bases = basesOf(r.whole, values)
	}
	return c
}

// basesOf offers each dimension's values with the most devices, or the newest windows.
func basesOf(r *analystv1.Result, address url.Values) (groups []optionGroup) {
	chosen, offered := address.Get("compare"), false
	large := largest(r.GetRows())
	for i, name := range r.GetDimensions() {
		devices, rows := map[value.Value]float64{}, large
		if name == result.WindowColumn {
			rows = r.GetRows()
		}
		for _, row := range rows {
			devices[value.FromProto(row.GetKey()[i])] += row.GetEstimates()[0].GetValue()
		}
		if len(devices) < 2 && len(rows) == len(r.GetRows()) {
			continue
		}
		bases := slices.Collect(maps.Keys(devices))
		if len(bases) > maxBases && name != result.WindowColumn {
			least := slices.Sorted(maps.Values(devices))[len(bases)-maxBases]
			bases = slices.DeleteFunc(bases, func(v value.Value) bool { return devices[v] < least })
		}
		slices.SortFunc(bases, value.Compare)
		group := optionGroup{Label: render.Printable(name)}
		for _, base := range bases[max(0, len(bases)-maxBases):] {
			spelt := name + "=" + baseWords(base)
			group.Options, offered = append(group.Options, option{spelt, group.Label + " = " + render.Label(base), spelt == chosen}), offered || spelt == chosen
		}
		groups = append(groups, group)
	}
	if chosen != "" && !offered && r.GetComparison() != nil {
		groups = append(groups, optionGroup{"From the address", []option{{chosen, render.Printable(chosen), true}}})
	}
	return groups
}

// largest returns a few thousand of the rows with the most devices, judged by a sample.
func largest(rows []*analystv1.Row) []*analystv1.Row {
	const about, sampled = 4000, 20
	if len(rows) <= 2*about {
		return rows
	}
	devices := func(row *analystv1.Row) float64 { return row.GetEstimates()[0].GetValue() }
	var sample []float64
	for chunk := range slices.Chunk(rows, sampled) {
		sample = append(sample, devices(chunk[0]))
	}
	slices.Sort(sample)
	return slices.DeleteFunc(slices.Clone(rows), func(row *analystv1.Row) bool { return devices(row) < sample[len(sample)-about/sampled] })
}

// baseWords spells a value as a comparison reads it: text that could pass for something else is in quotes.
func baseWords(v value.Value) string {
	text := v.String()
	if v.Kind() != value.KindText {
		return cmp.Or(text, "NULL")
	}
	if _, isNumber := value.ParseNumber(text); isNumber || text == "" || strings.EqualFold(text, "NULL") || strings.HasPrefix(text, `"`) || text != strings.TrimSpace(text) {
		return `"` + text + `"`
	}
	return text
}
