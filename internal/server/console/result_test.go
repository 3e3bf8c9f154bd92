package console_test

import (
	"encoding/xml"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestSortingPagingAndFinding(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(strings.Replace(byCity, "  bounds", "  maxKeysPerDevice: 121\n  maxKeyBytes: 8\n  bounds", 1))
	file := "user,city,seconds\na,none,\n"
	for i := range 120 {
		file += fmt.Sprintf("a,c%03d,%d\n", i, (i+60)%120/2)
	}
	report(t, s, file)
	s.Finish("by-city")
	u := signIn(t, s, "viewer")
	for query, want := range map[string][]string{
		"":                         {"mean_seconds c000 1 30 c001", "c049 1 54 1 to 50 of 121", "the 20 keys with the most devices, of 120"},
		"page=3":                   {"mean_seconds c100 ", "none 1 NULL 101 to 121 of 121"},
		"sort=-3":                  {"mean_seconds c058 1 59 c059 1 59 c056"},
		"sort=3&page=99":           {"c059 1 59 none 1 NULL"},
		"sort=-1":                  {"mean_seconds none 1 NULL c119"},
		"find=C11&sort=-1":         {"mean_seconds c119", "c110 1 25 Download"},
		"find=absent":              {"No key has that text"},
		"sort=9&page=-1&chart=cdf": {"mean_seconds c000"},
		"sort=-9223372036854775808&column=absent&slice=x": {"mean_seconds c000"},
	} {
		u.get("queries/by-city/result?"+query).wants(200, want...)
	}
	u.get("queries/by-city/result?release=2").wants(409, "has no release 2")
	u.get("queries/by-city/result?release=x").wants(400)
	u.get("queries/by-city/download/exe").wants(404)
}

func TestEarlierReleasesAndWindows(t *testing.T) {
	clock := pawtest.NewClock()
	s := servertest.Start(t, tables, serve.Options{Now: clock.Now})
	s.Submit(byCity + "schedule: {releases: 2, releaseEvery: 1h}")
	u := signIn(t, s, "viewer")
	report(t, s, visits)
	clock.Advance(time.Hour)
	released := func(name string, run int) {
		pawtest.Eventually(t, "a release", func() bool {
			runs := s.Status(name).GetRuns()
			return len(runs) > run && runs[run].GetReleasesMade() > 0
		})
	}
	released("by-city", 0)
	u.get("queries/by-city/result").wants(200, "Release 1, from 3 reports", "early release", "Lagos 2 20")
	report(t, s, visits)
	s.Finish("by-city")
	u.get("queries/by-city/result").wants(200, "Release 2, from 6 reports", "Lagos 4 20", "Release 1 4 Mar 2026, 13:00 UTC").lacks("early release")
	u.get("queries/by-city/result?release=1").wants(200, "Lagos 2 20")
	if p := u.get("queries/by-city/download/csv?release=1").wants(200, "Lagos,2,2,2,20"); p.header.Get("Content-Disposition") != "attachment; filename=by-city-release-1.csv" {
		t.Errorf("got %v", p.header)
	}

	s.Submit(strings.Replace(byCity, "by-city", "hourly", 1) + "schedule: {window: 1h, repeat: true}")
	for run := range 3 {
		report(t, s, "user,city,seconds\na,Lagos,10\nb,Paris,30\n")
		clock.Advance(time.Hour)
		released("hourly", run)
	}
	u.get("queries/hourly/result").wants(200, "3 windows").chart().wants(200, "Lagos Paris", "12:00", "14:00")
	u.get("queries/hourly").wants(200, "Newest windows", "4 Mar 2026, 14:00 UTC closed")
}

func TestPercentilesGetTheirDistribution(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(strings.Replace(byCity, "{mean: [seconds]}", "{quantile: [seconds]}\n  quantiles: {method: flat}", 1))
	report(t, s, visits)
	s.Finish("by-city")
	u := signIn(t, s, "viewer")
	u.get("queries/by-city/result").wants(200, "Distribution of seconds by city", "p99_seconds").chart().wants(200, "Lagos Paris", "100%")
	u.get("queries/by-city/result?percentiles=25,+99.9&chart=bars").wants(200, "Percentile 25 of seconds by city", "p99_9_seconds")
	u.get("queries/by-city/result?percentiles=101").wants(400, "not a percentile")
}

func TestHostileKeysStayText(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(`name: hostile
query:
  onDeviceQuery: |
    WITH keys (k) AS (VALUES ('<script>alert(1)</script>'), ('"><b x="'), ('=1+1'), (char(0, 27, 0x202e, 0xffff)), (CAST(x'ff' AS TEXT)), (NULL), (''), (-1e308), (']]>&'))
    SELECT a.k AS "<i>", b.k AS b, c.k AS c FROM keys a, keys b, keys c
  dimensionCols: ["<i>", b, c]
  maxKeysPerDevice: 729
privacy: {noDP: {}}
alerts: {any: {column: devices, above: 0, where: {"<i>": "<script>alert(1)</script>"}}}
`)
	report(t, s, "user,city,seconds\na,Lagos,1\n")
	s.Finish("hostile")
	u := signIn(t, s, "viewer")
	markup := []string{"<script>", "<b ", "<i>", "\x00", "\x1b", "\u202e", "\uffff", "\xff"}
	for _, path := range []string{"result?find=<script>", "result?chart=bars&sort=-1", "result?slice=%22%3E%3Cb+x%3D%22", "download/svg"} {
		p := u.get("queries/hostile/" + path).wants(200).lacks(markup...)
		if !strings.HasPrefix(path, "download") {
			p = p.wants(200, "<script>alert(1)</script>", `\x00\x1b\u202e\uffff`).chart().lacks(markup...)
		}
		pawtest.OK(t, xml.Unmarshal([]byte(p.body), new(struct{})))
	}
	u.get("").wants(200, "firing").lacks(markup...)
	u.get("queries/hostile/download/csv").lacks(",=1+1", "\n=1+1").wants(200, "'=1+1")
	u.get("queries/hostile/download/json").wants(200).lacks("\x1b", "\u202e")
	u.get("queries/hostile/download/parquet").wants(200)
}
