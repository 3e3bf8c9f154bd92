package console_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func scheduled(name string, epsilon float64, schedule string) string {
	return strings.NewReplacer("by-city", name, "  bounds", "  maxKeysPerDevice: 1\n  maxRowsPerKey: 1\n  bounds", "noDP: {}", fmt.Sprintf("centralDP: {epsilon: %g}", epsilon)).Replace(byCity) + "schedule: {" + schedule + "}\n"
}

func crowd(devices int) string {
	file := "user,city,seconds\n"
	for i := range devices {
		file += fmt.Sprintf("%d,Lagos,10\n", i)
	}
	return file
}

func TestTheBudgetPageAndTheEditorsWarning(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now})
	u := signIn(t, s, "analyst")
	u.get("budget").wants(200, "2026-02-02 to 2026-03-04 0 10", "the SDK's default settings").lacks("may refuse")
	s.Submit(scheduled("hourly", 0.375, "window: 1h, repeat: true, collectFor: 3d"))
	u.get("budget").wants(200, "each later day 9 1", "daily 1 hourly 0.0416", "daily 1.14 hourly 0.218").lacks("may refuse")
	u.get("").wants(200, "no report yet")
	report(t, s, visits)
	u.get("").wants(200, "ε = 0.375 for each report").lacks("0%")
	u.get("queries/hourly").wants(200, "Budget spent ε = 0.375 for each report")

	daily := scheduled("later", 2, "window: 24h, repeat: true, collectFor: 3d")
	u.post("new/check", "source", daily).wants(200, "may refuse later", "Set epsilon: 1 , the largest that fits", "Publish")
	s.Submit(daily)
	signIn(t, s, "viewer").get("budget").wants(200, "may refuse the queries marked", "each later day 11 over", "later Some runs do not fit")
	s.Finish("later")
	u.get("budget").wants(200, "each later day 9 1").lacks("may refuse")
}

// starve gives a daily query some windows, with so many reports in each.
func starve(t *testing.T, s *servertest.Server, clock *pawtest.Clock, reports ...int) {
	for _, n := range reports {
		if n > 0 {
			report(t, s, crowd(n))
		}
		before := len(s.Status("daily").GetRuns())
		clock.Advance(24 * time.Hour)
		pawtest.Eventually(t, "a window has closed, and the next is open", func() bool {
			runs := s.Status("daily").GetRuns()
			return len(runs) > before && runs[before-1].GetState() == analystv1.State_STATE_CLOSED && offered(t, s) > 0
		})
	}
}

func offered(t *testing.T, s *servertest.Server) int {
	return strings.Count(fetch(t, s, "POST", "/pawpaw.device.v1.DeviceService/ListRuns"), `"plan"`)
}

func fetch(t *testing.T, s *servertest.Server, method, path string) string {
	req := pawtest.Must(http.NewRequestWithContext(t.Context(), method, s.Analyst.Address+path, strings.NewReader("{}")))
	req.Header = http.Header{"Authorization": {"Bearer " + s.Analyst.Token}, "Content-Type": {"application/json"}}
	res, err := http.DefaultClient.Do(req)
	pawtest.OK(t, err)
	defer res.Body.Close()
	return string(pawtest.Must(io.ReadAll(res.Body)))
}

func TestALowWindowIsFlaggedEverywhere(t *testing.T) {
	for _, kind := range []string{"SQLite", "PostgreSQL"} {
		t.Run(kind, func(t *testing.T) {
			clock := pawtest.NewClock()
			clock.Advance(12 * time.Hour)
			o := serve.Options{Now: clock.Now}
			if kind == "PostgreSQL" {
				o.Database = pgtest.Empty(t, pgtest.Server(t))
			}
			s := servertest.Start(t, tables, o)
			wantMetrics := func(newest, all int) {
				t.Helper()
				body := fetch(t, s, "GET", "/metrics")
				for _, line := range []string{fmt.Sprintf("pawpaw_window_reports_low{query=\"daily\"} %d\n", newest), fmt.Sprintf("pawpaw_windows_low{query=\"daily\"} %d\n", all)} {
					if !strings.Contains(body, line) {
						t.Errorf("the metrics lack %s", line)
					}
				}
			}
			s.Submit(scheduled("daily", 2, "window: 24h, repeat: true"))
			starve(t, s, clock, 80)
			wantMetrics(0, 0) // the second window is still collecting
			starve(t, s, clock, 0, 2)
			wantMetrics(1, 2)

			const flag = "2 of 3 windows had far fewer reports than usual"
			u := signIn(t, s, "viewer")
			u.get("").wants(200, "low reports")
			u.get("queries/daily").wants(200, flag, "low reports 2 usually 80")
			u.get("queries/daily/result").wants(200, flag, "2026-03-06 (2 against 80), 2026-03-05 (0 against 80)", "took reports for only 1d")
			u.get("queries/daily/download/json").wants(200, flag)
			u.get("queries/daily/download/svg").wants(200, flag)
			var notes strings.Builder
			render.NewResult(pawtest.Must(s.Client.Result(t.Context(), "daily", analyst.ResultOptions{}))).WriteNotes(&notes)
			if !strings.Contains(notes.String(), "warning: "+flag) {
				t.Errorf("the notes are %s", &notes)
			}
			starve(t, s, clock, 80)
			wantMetrics(0, 2)
			u.get("").lacks("low reports")
		})
	}
}

func TestAResultSaysWhatBiasesIt(t *testing.T) {
	clock := pawtest.NewClock()
	s := servertest.Start(t, tables, serve.Options{Now: clock.Now})
	s.Submit(scheduled("a-month", 2, "window: 28d"))
	for i := range 5 {
		s.Submit(scheduled(fmt.Sprint("q", i), 2, ""))
	}
	report(t, s, visits)
	clock.Advance(5 * 24 * time.Hour)
	for name, want := range map[string]string{"a-month": "had lost up to 3d of the window's 28d", "q4": "may refuse runs of this query", "q0": ""} {
		warnings := s.Finish(name).GetWarnings()
		if len(warnings) != min(len(want), 1) || want != "" && !strings.Contains(warnings[0].GetMessage(), want) {
			t.Errorf("%s has the warnings %v, want %q", name, warnings, want)
		}
	}
}

func TestWebPagesAreFlaggedEverywhere(t *testing.T) {
	clock := pawtest.NewClock()
	clock.Advance(12 * time.Hour)
	s := servertest.Start(t, tables, serve.Options{Now: clock.Now, AllowOrigins: []string{"https://app.example"}})
	s.Submit(scheduled("daily", 2, "window: 24h, repeat: true"))
	starve(t, s, clock, 2)
	const flag = "leans towards visitors who return"
	u := signIn(t, s, "viewer")
	for _, path := range []string{"", "queries/daily/result", "queries/daily/download/json"} {
		u.get(path).wants(200, flag)
	}
	// The Python client shows these.
	res := pawtest.Must(s.Client.Result(t.Context(), "daily", analyst.ResultOptions{}))
	var notes strings.Builder
	if render.NewResult(res).WriteNotes(&notes); strings.Count(notes.String(), flag) != 1 {
		t.Errorf("the notes are %s", &notes)
	}
}
