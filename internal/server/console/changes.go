package console

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

const changeRows = 4

// changes sets a window's largest keys against the window before.
type changes struct {
	Column, Now, Before string
	Rows                []change
	Notes               []string
	// Compare is the address of the difference with its sampling error, if the column has one.
	Compare string
}

type change struct {
	Key string
	Now cell
	// Words is a signed number if Changed, and otherwise says why there is none.
	Words, Detail string
	Changed       bool
	// Chance says that sampling error could explain it. Only that of a mean or a ratio is known.
	Chance bool
}

// changesOf reads two windows of a result, which may compare them.
func changesOf(s *summary, r *analystv1.Result, before, now *analystv1.Run) *changes {
	column := chart.Headline(slices.DeleteFunc(slices.Clone(r.GetEstimates()), func(name string) bool { return result.ParseName(name).Is(result.Difference) }))
	name, old, fresh := r.GetEstimates()[column], s.rowsOf(r, before), s.rowsOf(r, now)
	c := &changes{Column: chart.Words(name), Now: s.windowWords(now), Before: s.windowWords(before)}
	// A key that has gone is as much news as one that has come.
	either := maps.Clone(old)
	maps.Copy(either, fresh)
	weight := func(key string) float64 { return either[key].GetEstimates()[0].GetValue() }
	keys := slices.SortedFunc(maps.Keys(either), func(a, b string) int { return cmp.Or(cmp.Compare(weight(b), weight(a)), cmp.Compare(a, b)) })
	if len(keys) == 0 {
		return nil
	} else if len(keys) > changeRows {
		c.Notes, keys = []string{fmt.Sprintf("These are the %d largest keys, of %s.", changeRows, count(len(keys)))}, keys[:changeRows]
	}
	estimate := func(row *analystv1.Row) *analystv1.Estimate {
		if row == nil {
			return nil
		}
		return row.GetEstimates()[column]
	}
	for _, key := range keys {
		row := changeOf(estimate(old[key]), estimate(fresh[key]), r.GetGuarantee())
		if diff := slices.Index(r.GetEstimates(), result.DiffPrefix+name); diff >= 0 && row.Changed {
			e := fresh[key].GetEstimates()[diff]
			row.Chance = render.MostlyNoise(e) || !(e.GetLow() > 0 || e.GetHigh() < 0)
		}
		row.Key = keyWords(either[key].GetKey()[1:], bucketEdges(r) > 0)
		c.Rows = append(c.Rows, row)
	}
	c.addNotes(r, before, now)
	if r.GetComparison() != nil {
		from := s.windowKey(before)
		c.Compare = s.Path() + "/result?" + url.Values{"compare": {result.WindowColumn + "=" + from}, "from": {from}, "to": {s.windowKey(now)}}.Encode()
	}
	return c
}

func (c *changes) addNotes(r *analystv1.Result, before, now *analystv1.Run) {
	c.Notes = append(c.Notes, fmt.Sprintf("The window has %s reports, and the one before had %s.", count(now.GetReports()), count(before.GetReports())))
	if !before.GetWindowEnd().AsTime().Equal(now.GetWindowStart().AsTime()) {
		c.Notes = append(c.Notes, "The windows between them have no last release.")
	}
	cutoffs := func(run *analystv1.Run) []*analystv1.Cutoff {
		at := slices.IndexFunc(r.GetReleases(), func(release *analystv1.Release) bool {
			return proto.Equal(release.GetWindowStart(), run.GetWindowStart())
		})
		return r.GetReleases()[at].GetCutoffs()
	}
	if !slices.EqualFunc(cutoffs(before), cutoffs(now), func(a, b *analystv1.Cutoff) bool { return proto.Equal(a, b) }) {
		c.Notes = append(c.Notes, "Their cut-offs differ, which alone can move a total.")
	}
	if r.GetComparison() == nil {
		c.Notes = append(c.Notes, "Who reports also varies by chance, which no interval here allows for, so a change need not be a trend.")
	}
}

// changeOf takes nil for a key that a window lacks.
func changeOf(before, now *analystv1.Estimate, g *analystv1.Guarantee) change {
	if now == nil {
		return change{Now: cell{Text: "not released", Estimate: true, Thin: true}, Words: "unknown"}
	}
	shown, noisy := render.Tidy(now, g), g.GetEpsilon() > 0
	decimals := render.Decimals(shown)
	c := change{Now: estimateCell(shown, decimals), Words: "unknown"}
	switch {
	case before == nil:
		c.Detail = "not released before"
	case c.Now.Thin || math.IsNaN(now.GetValue()):
	case render.MostlyNoise(before):
		c.Detail = "not enough data before"
	case math.IsNaN(before.GetValue()):
		c.Detail = "NULL before"
	default:
		d, low, high := result.Change(before, now)
		decimals = max(decimals, render.Decimals(render.Tidy(before, g)))
		c.Words, c.Changed = signed(d, decimals), low > 0 || high < 0
		if noisy {
			c.Detail = "noise: " + signed(low, decimals) + " to " + signed(high, decimals)
		}
		if !c.Changed && noisy {
			c.Words = "within noise"
		} else if !c.Changed {
			c.Words = "none"
		}
	}
	return c
}

func signed(x float64, decimals int) string {
	text := render.Fixed(x, decimals)
	if x > 0 && strings.Trim(text, "0.") != "" {
		return "+" + text
	}
	return text
}

// keyWords spells a key. That of a bucket ends in its two edges.
func keyWords(key []*recipev1.Value, bucket bool) string {
	var parts []string
	for _, v := range key {
		parts = append(parts, render.Label(value.FromProto(v)))
	}
	if n := len(key); bucket {
		from, _ := value.FromProto(key[n-2]).Number()
		below, _ := value.FromProto(key[n-1]).Number()
		if parts = append(parts[:n-2], render.Rounded(from, 4)); value.FromProto(key[n-1]).Kind() != value.KindInt || below > from+1 {
			parts[n-2] += " to under " + render.Rounded(below, 4)
		}
	}
	return cmp.Or(strings.Join(parts, " · "), "All devices")
}

func (s *summary) windowWords(run *analystv1.Run) string {
	words, _, _ := strings.Cut(whenIn(run.GetWindowStart(), s.GetTimeZone()), ", 00:00 ")
	return words
}
