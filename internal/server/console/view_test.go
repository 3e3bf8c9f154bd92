package console_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

const trial = `name: trial
query:
  onDeviceQuery: SELECT city, CASE WHEN seconds > 50 THEN 'new' ELSE '7' END AS variant, seconds, 100 AS whole, seconds / 25 AS stars FROM visits
  dimensionCols: [city, variant]
  metricCols: {ratio: {share: [seconds, whole]}, histogram: [stars]}
  bounds: {seconds: [0, 100], whole: [0, 100], stars: [0, 4]}
  wholeNumbers: [stars]
privacy: {noDP: {}}
`

func TestTheControlsReshapeThePageAndItsDownloads(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(trial)
	file := "user,city,seconds\n"
	for i := range 120 {
		file += fmt.Sprintf("%d,%s\n", i, []string{"Lagos,10", "Lagos,30", "Lagos,80", "Paris,20", "Paris,60", "Paris,60"}[i%6])
	}
	report(t, s, file)
	s.Finish("trial")
	u, result := signIn(t, s, "viewer"), "queries/trial/result?"

	plain := u.get(result).wants(200, "Ratio share by city and variant", "Lagos 7 40 0.2", "Compare with", "variant = 7", "Add up over city variant").lacks("Reset")
	if !strings.Contains(plain.body, `value="variant=&#34;7&#34;"`) {
		t.Error("the form lets a text pass for a number")
	}
	compared := u.get(result+"compare=variant%3D%227%22").wants(200, "the difference from", "base", "sampling error and noise together", "Reset")
	compared.chart().wants(200, "Lagos · new 0.6", "Paris · new 0.4").lacks("· 7")
	u.follow(compared, "CSV").wants(200, "diff_ratio_share_low")

	total := u.get(result+"rollup=city").wants(200, "by variant, over every city", "7 60 0.2")
	byShare := u.follow(total, "ratio_share").wants(200, "ratio_share new 60")
	u.follow(byShare, "ratio_share").wants(200, "ratio_share 7 60")
	top := u.get(result+"sort=ratio_share&limit=1").wants(200, "Lagos new 20 0.8", "The limit leaves out 3 of the rows")
	u.follow(top, "CSV").wants(200, "Lagos,new,20").lacks("Paris")
	u.follow(top, "SVG").wants(200, "The limit leaves out 3")
	u.follow(top, "Reset").wants(200, "Paris 7 20")

	stars := u.get(result+"histogram=stars&sort=ratio_share").wants(200, "Histogram of stars by city and variant", "Lagos new 3 4 20")
	stars.chart().wants(200, "Lagos · 7", "Paris · new")
	u.follow(stars, "CSV").wants(200, "stars_from,stars_below,histogram_stars")
	u.get(result + "histogram=stars&slice=Paris+·+new").chart().lacks("Lagos")

	// A wrong choice leaves the page usable, but never gives a program other rows than it asked for.
	u.follow(u.get(result+"rollup=citi").wants(422, `did you mean "city"`, "Lagos 7 40"), "CSV").wants(200)
	for query, status := range map[string]int{"rollup=citi": 422, "sort=shares": 422, "compare=variant%3Dold": 422, "compare=variant": 400, "limit=-1": 400, "from=%ff": 400} {
		u.get("queries/trial/download/csv?" + query).wants(status)
	}
}

func TestARangeOfWindows(t *testing.T) {
	s := newTimeline(t, tables)
	s.Submit(strings.Replace(hourly("daily"), "1h", "1d", 1))
	for _, seconds := range []string{"10", "20", "60"} {
		s.answer("user,city,seconds\na,Lagos,"+seconds+"\n", 24*time.Hour)
	}
	u, result := signIn(t, s.Server, "viewer"), "queries/daily/result?"
	u.follow(u.get(result+"from=2026-03-04&to=").wants(200, "2 windows"), "CSV").wants(200, "2026-03-04", "2026-03-05").lacks("2026-03-03")
	u.get(result+"to=2026-03-04&rollup=window_start").wants(200, "Lagos 2 15")
	u.get(result+"from=yesterday").wants(422, "3 windows", "yesterday")
}

func TestNoiseIsNotShownAsANumber(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(strings.NewReplacer("noDP: {}", "centralDP: {epsilon: 0.1}", "  bounds", "  domain: {city: [Lagos]}\n  bounds").Replace(byCity))
	report(t, s, visits)
	s.Finish("by-city")
	u := signIn(t, s, "viewer")
	// Noise can pass for data, and whichever the server says, the page and its chart must agree.
	flagged := pawtest.Must(s.Client.Result(t.Context(), "by-city", analyst.ResultOptions{})).GetRows()[0].GetEstimates()[1].GetNotEnoughData()
	p := u.get("queries/by-city/result").wants(200)
	if strings.Contains(p.body, ">not enough data<") != flagged || strings.Contains(p.chart().body, ">not enough data<") != flagged {
		t.Errorf("the flag is %t, and the page says %s", flagged, text(p.body))
	}
}

func TestCutoffsStandBesideTheNumbers(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	source := strings.NewReplacer("noDP: {}", "centralDP: {epsilon: 10}", "  bounds: {seconds: [0, 100]}\n", "").Replace(byCity)
	u := signIn(t, s, "analyst")
	u.post("new/check", "source", source).wants(200, "of the cut-off", "gets a cut-off when it is released")
	s.Submit(source)
	file := "user,city,seconds\n"
	for i := range 200 {
		file += fmt.Sprintf("%d,Lagos,100\n", i)
	}
	report(t, s, file)
	s.Finish("by-city")
	for range 2 { // the second is from the cache
		p := u.get("queries/by-city/result").wants(200, "found its own cut-off", "count only devices with seconds from")
		u.follow(p, "JSON").wants(200, `"cutoff"`)
	}
}
