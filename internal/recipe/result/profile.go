package result

import (
	"fmt"
	"math"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// ProfileKind is the kind of the warnings that state what a profile found.
const ProfileKind = "profile"

// IncludeProfile makes a query's guarantee cover its profile too.
func IncludeProfile(g *analystv1.Guarantee, profile *plan.Plan) {
	epsilon, delta := profile.Privacy.GetEpsilon(), profile.Privacy.GetDelta()
	g.Epsilon, g.Delta, g.Profile = g.GetEpsilon()+epsilon, g.GetDelta()+delta, &analystv1.Cost{Epsilon: metric.Tidy(epsilon), Delta: metric.Tidy(delta)}
}

// Released is a release and its run's codec.
type Released struct {
	Codec     *metric.Codec
	Histogram *planv1.Histogram
}

// Profile returns what a profile says of a release of its query. A profile that ran alone passes itself as both.
func Profile(query, profile Released) (*analystv1.Profile, error) {
	f, err := profile.Codec.ReadProfile(profile.Histogram)
	if err != nil {
		return nil, err
	}
	p := profileOf(f)
	if !query.Codec.IsProfile() {
		p.Withheld = known(f.Withheld(query.Codec, query.Histogram))
	}
	return p, nil
}

func profileOf(f *metric.Findings) *analystv1.Profile {
	return &analystv1.Profile{
		Reports: f.Reports, Dropped: known(f.Dropped), Outside: known(f.Outside), Clamped: known(f.Clamped), Failed: known(f.Failed),
		Keys: nineInTen(f.Keys), RowsPerKey: nineInTen(f.RowsPerKey),
	}
}

func known(e metric.Estimate) *analystv1.Estimate {
	if !e.Known() {
		return nil
	}
	return &analystv1.Estimate{Value: e.Value, Low: e.Low, High: e.High}
}

func nineInTen(s metric.Spread) float64 {
	if len(s) == 0 {
		return 0
	}
	band, _ := s.At(0.9)
	return band.To
}

// Percent writes a share with about two digits.
func Percent(share float64) string {
	if share < 0.0995 || share > 0.99 {
		return value.FormatFloat(math.Round(1000*share)/10) + "%"
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

func vague(e *analystv1.Estimate) bool { return e.GetHigh()-e.GetLow() > 0.2 }

func about(e *analystv1.Estimate, what string) string {
	if low, high := Percent(e.GetLow()), Percent(e.GetHigh()); vague(e) {
		return fmt.Sprintf("perhaps %s of %s (anywhere from %s to %s)", Percent(e.GetValue()), what, low, high)
	} else if low != high {
		return fmt.Sprintf("about %s of %s (%s to %s)", Percent(e.GetValue()), what, low, high)
	}
	return Percent(e.GetValue()) + " of " + what
}

// ProfileWarnings states what the profile of a result's newest window found, and where an earlier window lost more.
func ProfileWarnings(r *analystv1.Result) []*analystv1.Warning {
	all, releases := newestLosses(r), r.GetReleases()
	for i, newest := range losses(releases[len(releases)-1].GetProfile()) {
		var worst *analystv1.Warning
		most := newest.share.GetHigh()
		for _, release := range releases[:len(releases)-1] {
			if l := losses(release.GetProfile())[i]; l.share.GetLow() > most && l.notable() {
				most, worst = l.share.GetLow(), &analystv1.Warning{Kind: ProfileKind, Message: inWindow(r, release) + about(l.share, l.what) + l.more, Advice: l.advice}
			}
		}
		if worst != nil {
			all = append(all, worst)
		}
	}
	return all
}

// newestLosses gives each loss that stands out from the noise a warning of its own, and the others share one.
func newestLosses(r *analystv1.Result) (all []*analystv1.Warning) {
	newest, where := r.GetReleases()[len(r.GetReleases())-1], ""
	if len(r.GetReleases()) > 1 {
		where = "in the newest window, "
	}
	warn := func(message, advice string) {
		all = append(all, &analystv1.Warning{Kind: ProfileKind, Message: where + message, Advice: advice})
	}
	p := newest.GetProfile()
	if p == nil {
		warn("the profile has no release, so what the limits cost is not known", "it comes when the query closes, if enough devices have an SDK that answers it")
		return all
	}
	var small, unknown []string
	var blind string
	if r.GetGuarantee().GetEpsilon() > 0 {
		blind = "its noise hides any few devices that have far more rows than the others"
	}
	for _, loss := range losses(p) {
		switch {
		case loss.share == nil && (loss.name != "withheld" || !strings.Contains(r.GetQuery(), metric.ProfileMark)):
			unknown = append(unknown, loss.name)
		case loss.share == nil:
		case loss.notable():
			if loss.share.GetLow() == 0 {
				loss.more = ""
			}
			warn(about(loss.share, loss.what)+loss.more, loss.advice)
		default:
			small = append(small, about(loss.share, loss.what))
		}
	}
	if len(unknown) > 0 {
		warn(fmt.Sprintf("of the %d devices that answered the profile, too few have rows to tell what share was %s", p.GetReports(), strings.Join(unknown, " or ")),
			"it takes more devices, or a larger `epsilon`")
	}
	if most := 0.9 * float64(newest.GetReports()); float64(p.GetReports()) < most-3*math.Sqrt(2*most) {
		small = append(small, fmt.Sprintf("only %d devices answered it, against %d for the query", p.GetReports(), newest.GetReports()))
	}
	if len(small) > 0 {
		warn("by the profile, "+strings.Join(small, "; "), blind)
	}
	return all
}

type loss struct {
	share                    *analystv1.Estimate
	name, what, more, advice string
}

func (l loss) notable() bool {
	const least = 0.005
	return vague(l.share) || l.share.GetLow() > 0 && (l.share.GetValue() >= least || l.share.GetLow() == l.share.GetHigh())
}

func failures(share *analystv1.Estimate) loss {
	return loss{
		share, "lost to failed SQL", "the devices failed to finish the SQL", ", so their rows are missing",
		"try it with `pawpaw simulate`; it may raise an error, or pass a device's limits on time, memory or rows",
	}
}

// FailureWarnings says what share of the devices failed, if that stands out from a profile's noise.
func FailureWarnings(f *metric.Findings) []*analystv1.Warning {
	if l := failures(known(f.Failed)); l.notable() && f.Failed.Low > 0 {
		return []*analystv1.Warning{{Kind: ProfileKind, Message: about(l.share, l.what) + l.more, Advice: l.advice}}
	}
	return nil
}

func losses(p *analystv1.Profile) []loss {
	const tune = "`pawpaw query tune` recommends "
	dropped := loss{p.GetDropped(), "dropped", "the rows were dropped", ", so counts and sums are too low", tune + "limits"}
	if outside := p.GetOutside(); outside.GetLow() > 0 && outside.GetValue() > dropped.share.GetValue()/10 {
		dropped.more += "; " + about(outside, "the rows had a key outside `domain` or longer than `maxKeyBytes`")
		dropped.advice = "widen those; for the rest, " + dropped.advice
	}
	if p.GetKeys() > 0 && p.GetRowsPerKey() > 0 {
		dropped.advice = fmt.Sprintf("a `maxKeysPerDevice` of about %.0f and a `maxRowsPerKey` of about %.0f would hold most devices; %s", p.GetKeys(), p.GetRowsPerKey(), dropped.advice)
	}
	return []loss{
		dropped,
		{p.GetClamped(), "clamped", "the rows were clamped to the `bounds`", "", tune + "others"},
		failures(p.GetFailed()),
		{p.GetWithheld(), "withheld", "the keys that devices sent were withheld by the threshold", ", counting a key once for each device", "those are the rare keys; coarser keys, a `domain` or a larger `epsilon` release more"},
	}
}
