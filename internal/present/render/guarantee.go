package render

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Guarantee is a query's privacy, as JSON shows it.
type Guarantee struct {
	Model string `json:"model"`
	// Epsilon and Delta are null under noDP.
	Epsilon   *float64 `json:"epsilon"`
	Delta     *float64 `json:"delta"`
	Threshold int64    `json:"threshold"`
	Releases  uint32   `json:"releases"`
	Unit      string   `json:"unit"`
	// Mechanism is absent under noDP.
	Mechanism string `json:"mechanism,omitempty"`
	// These are the parts of Epsilon and Delta that go to the query's profile.
	ProfileEpsilon float64 `json:"profileEpsilon,omitempty"`
	ProfileDelta   float64 `json:"profileDelta,omitempty"`
}

const unit = "one device in one window"

// NewGuarantee converts the API's message.
func NewGuarantee(g *analystv1.Guarantee) Guarantee {
	out := Guarantee{Model: g.GetModel(), Threshold: g.GetThreshold(), Releases: g.GetReleases(), Unit: unit, Mechanism: g.GetMechanism()}
	if g.GetEpsilon() > 0 {
		out.Epsilon, out.Delta = new(g.GetEpsilon()), new(g.GetDelta())
		out.ProfileEpsilon, out.ProfileDelta = g.GetProfile().GetEpsilon(), g.GetProfile().GetDelta()
	}
	return out
}

// String states the guarantee in a line.
func (g Guarantee) String() string {
	if g.Epsilon == nil {
		return g.Model + ": no noise, and no differential privacy"
	}
	text := fmt.Sprintf("%s with epsilon %g", g.Model, *g.Epsilon)
	if *g.Delta > 0 {
		text += " and delta " + value.FormatFloat(*g.Delta)
	}
	if text += ", for " + unit; g.Releases > 1 {
		text += fmt.Sprintf(", over %d releases", g.Releases)
	}
	if g.ProfileEpsilon > 0 {
		text += fmt.Sprintf("; the profile takes epsilon %g of that", g.ProfileEpsilon)
	}
	return text
}

// ThresholdText says what the threshold is applied to.
func (g Guarantee) ThresholdText() string {
	counted := "devices, after noise,"
	switch {
	case g.Threshold == 0:
		return "none; every declared key is released"
	case g.Epsilon == nil:
		counted = "devices"
	case strings.HasPrefix(g.Model, "sample"):
		counted = "sampled devices"
	}
	return fmt.Sprintf("a key with fewer than %d %s is withheld", g.Threshold, counted)
}

var mechanismWords = map[string]string{
	"gaussian": "Gaussian", "laplace": "Laplace", "polya": "Pólya shares", "randomizedResponse": "randomised response",
}

// Mechanism spells the API's name for a kind of noise, as in "staircase and Laplace".
func Mechanism(name string) string {
	parts := strings.Split(Printable(name), "+")
	for i, part := range parts {
		parts[i] = cmp.Or(mechanismWords[part], part)
	}
	if last := len(parts) - 1; last > 0 {
		return strings.Join(parts[:last], ", ") + " and " + parts[last]
	}
	return parts[0]
}

// NoiseLine returns the line that names the noise, or nothing if there is none.
func (g Guarantee) NoiseLine() string {
	if g.Mechanism == "" {
		return ""
	}
	return "noise: " + Mechanism(g.Mechanism) + "\n"
}

// Noise names a result's noise, or is empty if it has none. Where windows differ, it says from when each kind holds.
func Noise(r *analystv1.Result) string {
	changes := changes(r, func(release *analystv1.Release) string { return Mechanism(release.GetMechanism()) })
	return cmp.Or(changes, Mechanism(r.GetGuarantee().GetMechanism()))
}

// Thresholds lists a result's thresholds and from when each holds, or is empty if its windows have the same.
func Thresholds(r *analystv1.Result) string {
	return changes(r, func(release *analystv1.Release) string { return fmt.Sprint(release.GetThreshold()) })
}

// changes tells how something differs among a result's windows, or returns nothing if it does not.
func changes(r *analystv1.Result, of func(*analystv1.Release) string) string {
	const most = 4
	firsts := slices.CompactFunc(slices.Clone(r.GetReleases()), func(a, b *analystv1.Release) bool { return of(a) == of(b) })
	if len(firsts) < 2 {
		return ""
	}
	var parts []string
	if len(firsts) > most {
		parts, firsts = []string{"others earlier"}, firsts[len(firsts)-most:]
	}
	for _, first := range firsts {
		parts = append(parts, of(first)+" from "+window.Short(first.GetWindowStart().AsTime(), r.GetTimeZone()))
	}
	return strings.Join(parts, ", then ")
}
