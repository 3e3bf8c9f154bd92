package render

import analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"

// Profile is what a release lacks, as JSON shows it. A share is null if too few devices answered to tell.
type Profile struct {
	Reports  uint64 `json:"reports"`
	Dropped  *Share `json:"rowsDropped"`
	Outside  *Share `json:"rowsOutsideDomain"`
	Clamped  *Share `json:"rowsClamped"`
	Failed   *Share `json:"devicesFailed"`
	Withheld *Share `json:"withheld"`
}

// Share is from 0 to 1, with its 95% interval.
type Share struct {
	Share float64 `json:"share"`
	Low   float64 `json:"low"`
	High  float64 `json:"high"`
}

func newProfile(p *analystv1.Profile) *Profile {
	if p == nil {
		return nil
	}
	share := func(e *analystv1.Estimate) *Share {
		if e == nil {
			return nil
		}
		return &Share{e.GetValue(), e.GetLow(), e.GetHigh()}
	}
	return &Profile{p.GetReports(), share(p.GetDropped()), share(p.GetOutside()), share(p.GetClamped()), share(p.GetFailed()), share(p.GetWithheld())}
}
