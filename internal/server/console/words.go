package console

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func count[N int | int64 | uint32 | uint64](n N) string { return render.Fixed(float64(n), 0) }

func percent(share float64) string { return render.Number(100*share, 3) + "%" }

// sentence makes one of a message that was written for a terminal.
func sentence(message string) string {
	message = strings.ReplaceAll(render.Printable(message), "`pawpaw query budget`", "the Budget page")
	_, size := utf8.DecodeRuneInString(message)
	return strings.ToUpper(message[:size]) + message[size:] + "."
}

func when(t *timestamppb.Timestamp) string { return whenIn(t, "") }

func whenIn(t *timestamppb.Timestamp, zone string) string {
	if t == nil {
		return ""
	}
	return t.AsTime().In(window.Zone(zone)).Format("2 Jan 2006, 15:04 MST")
}

// A promise is a guarantee, for someone who has not met differential privacy.
type promise struct {
	Sentences []string
	// Formal is the same for someone who has.
	Formal string
}

var noiseSources = map[string]string{
	"centralDP":          "The enclave adds up the devices' encrypted answers, and adds random noise before anyone sees a total.",
	"localDP":            "Each device randomises its own answer before sending it, so this holds even if the enclave is broken.",
	"sampleAndThreshold": "Each device answers only if it wins a coin toss, and the enclave withholds small counts. This holds if the operator adds no fake reports.",
	"distributedDP":      "Each device adds a share of the noise. This holds if the enclave is sound, and enough of the reports are real.",
	"noDP":               "No noise is added. The totals are exact, so they can reveal what one device holds.",
}

func promiseOf(g *analystv1.Guarantee, noise string) promise {
	p := promise{[]string{noiseSources[g.GetModel()]}, render.NewGuarantee(g).String()}
	if epsilon := g.GetEpsilon(); epsilon > 0 {
		p.Formal += ". Noise: " + noise
		text := fmt.Sprintf("Whatever one device holds in one window, it makes no result more than %s times as likely as if it held nothing", render.Rounded(math.Exp(epsilon), 3))
		if g.GetDelta() > 0 {
			text += fmt.Sprintf(", give or take a chance of 1 in %s", render.Rounded(1/g.GetDelta(), 2))
		}
		p.Sentences = append(p.Sentences, text+".")
		// At 3, someone who put even odds on a secret can end up 95% sure of it.
		if epsilon > 3 {
			p.Sentences = append(p.Sentences, "That is weak protection. An epsilon of 1 is a common choice.")
		}
	}
	return p
}

func thresholdWords(g *analystv1.Guarantee) string {
	if g.GetThreshold() == 0 {
		return "Every declared key is in the result, even one that no device holds."
	}
	if g.GetThreshold() == 1 {
		return "Every key that some device holds is in the result."
	}
	return "Rare keys could point to a person, so " + render.NewGuarantee(g).ThresholdText() + "."
}

// readingWords says how far to trust a result.
func readingWords(r *analystv1.Result, sampleRate float64) []string {
	const unseen = "values that were clamped to the bounds, rows that a device dropped, or devices that did not report."
	words := []string{"The totals do not allow for " + unseen}
	if r.GetGuarantee().GetEpsilon() > 0 {
		words = []string{
			"Each number comes with an interval. About 19 times in 20, the number without noise is inside it. Noise can make a small count negative.",
			"The interval does not allow for " + unseen,
			"Nor does it have sampling error, the luck of who is in a group, so it cannot tell whether two groups differ.",
		}
	}
	if r.GetComparison() != nil {
		words = append(words, "A `diff_` column can tell whether a group differs from the base. Its interval has sampling error as well as noise, and if it includes zero the difference could be chance.")
	} else if len(r.GetDimensions()) > 0 && slices.ContainsFunc(r.GetEstimates(), hasDifference) {
		words = append(words, "To tell whether groups differ, choose a base under “Compare with”.")
	}
	if slices.ContainsFunc(r.GetRows(), func(row *analystv1.Row) bool {
		return slices.ContainsFunc(row.GetEstimates(), (*analystv1.Estimate).GetNotEnoughData)
	}) {
		words = append(words, "“Not enough data” stands for a number that is mostly noise. Downloads keep the number, with a flag.")
	}
	if len(r.GetDimensions()) > 0 {
		words = append(words, thresholdWords(r.GetGuarantee()))
	}
	if thresholds := render.Thresholds(r); thresholds != "" {
		words = append(words, "That is the newest window's threshold. By window it is "+thresholds+".")
	}
	if sampleRate < 1 {
		words = append(words, fmt.Sprintf("Only %s of the devices were asked, and counts and sums are not scaled up.", percent(sampleRate)))
	}
	var leftOut uint64
	for _, release := range r.GetReleases() {
		leftOut += release.GetLeftOut()
	}
	if leftOut > 0 {
		words = append(words, fmt.Sprintf("The %s smallest keys did not fit in the release.", count(leftOut)))
	}
	return words
}

// cutoffWords states the newest release's cut-offs, or nothing if it has none.
func cutoffWords(r *analystv1.Result) string {
	var ranges []string
	releases := r.GetReleases()
	for _, c := range releases[len(releases)-1].GetCutoffs() {
		if c.GetLow() < c.GetHigh() {
			ranges = append(ranges, fmt.Sprintf("`%s` from %s to %s", render.Printable(c.GetColumn()), render.Rounded(c.GetLow(), 6), render.Rounded(c.GetHigh(), 6)))
		}
	}
	switch {
	case len(ranges) == 0:
		return ""
	case len(releases) > 1:
		return "Each window has its own cut-offs. The newest counts only devices with " + strings.Join(ranges, ", and ") + "."
	}
	return "Cut-offs: sums, means and ratios count only devices with " + strings.Join(ranges, ", and ") + "."
}

// An outlook is a forecast in plain words.
type outlook struct {
	Name     string
	Promise  promise
	Basis    string
	Columns  []columnOutlook
	Notes    []string
	Warnings []*analystv1.Warning
}

type columnOutlook struct{ Name, Words, Noise, Needs string }

func outlookOf(f *analystv1.Forecast) *outlook {
	g := f.GetGuarantee()
	o := &outlook{Name: f.GetQuery(), Promise: promiseOf(g, render.Mechanism(g.GetMechanism())), Basis: "For a key (one row of the result) that " + count(metric.ForecastDevices) + " devices hold"}
	if n := f.GetAssumedReports(); n > 0 {
		o.Basis += ", among " + count(n) + " reports"
	}
	for _, c := range f.GetColumns() {
		column := columnOutlook{c.GetName(), chart.Words(c.GetName()), "±" + render.Rounded(c.GetNoise(), 2), "more than will report"}
		switch {
		case c.GetNoise() == 0:
			column.Noise = "none"
		case math.IsInf(c.GetNoise(), 0):
			column.Noise = "more than the value"
		case c.GetInCutoffs():
			column.Noise = "±" + render.Rounded(c.GetNoise(), 2) + " × the cut-off"
			if c.GetNoise() < 1 {
				column.Noise = "±" + render.Rounded(100*c.GetNoise(), 2) + "% of the cut-off"
			}
		case c.GetInRank():
			column.Noise = "±" + render.Rounded(100*c.GetNoise(), 2) + " percentiles"
		}
		if n := c.GetDevicesForFivePercent(); n > 0 {
			column.Needs = render.Rounded(float64(n), 2)
		}
		o.Columns = append(o.Columns, column)
	}
	if slices.ContainsFunc(f.GetColumns(), (*analystv1.ColumnForecast).GetInCutoffs) && g.GetEpsilon() > 0 {
		o.Notes = append(o.Notes, "A column with no `bounds` gets a cut-off when it is released: a power of two above nearly every device's value. "+
			"It is often a few times the largest common value, and the noise grows with it. A dry run shows the real one.")
	}
	threshold := thresholdWords(g)
	if n := f.GetDevicesToAppear(); n > 1 {
		threshold += fmt.Sprintf(" One with %s devices will almost always appear.", count(n))
	}
	o.Notes = append(o.Notes, threshold)
	if factor := f.GetEarlierNoiseFactor(); factor > 0 {
		o.Notes = append(o.Notes, fmt.Sprintf("This is the last of %d releases. Each earlier one has %s times its noise.", g.GetReleases(), render.Number(factor, 2)))
	}
	if g.GetEpsilon() > 0 {
		o.Notes = append(o.Notes, "For less noise, narrow the `bounds`, lower `maxKeysPerDevice` and `maxRowsPerKey`, or ask for fewer metrics.")
	}
	o.Warnings = f.GetWarnings()
	o.Notes = append(o.Notes, fmt.Sprintf("Each device uploads %s bytes.", count(f.GetReportBytes())), "The check assumes "+render.Assumed(f.GetApp())+".")
	return o
}
