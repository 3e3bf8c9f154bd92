package api_test

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Of the four devices, one fails. Each of the others has its row twice, one of them over the bounds and with a key of its own.
const profiled = `name: q
query:
  onDeviceQuery: SELECT network, iif(ms = 900, json(network), ms) + 0 AS ms FROM requests, generate_series(1, 2)
  dimensionCols: network
  metricCols: {mean: ms}
  bounds: {ms: [0, 500]}
  profile: true
`

func said(warnings []*analystv1.Warning, kind string) (text string) {
	for _, w := range warnings {
		if w.GetKind() == kind {
			text += w.GetMessage() + "; " + w.GetAdvice() + "\n"
		}
	}
	return text
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func TestAResultSaysWhatItsProfileFound(t *testing.T) {
	for _, database := range []string{"SQLite", "PostgreSQL"} {
		t.Run(database, func(t *testing.T) {
			t.Parallel()
			clock := pawtest.NewClock()
			o := serve.Options{Now: clock.Now}
			if database == "PostgreSQL" && testing.Short() {
				t.Skip("starting PostgreSQL takes a second")
			} else if database == "PostgreSQL" {
				o.Database = pgtest.Empty(t, pgtest.Server(t))
			}
			s := servertest.Start(t, tables, o)
			s.Submit(profiled + "privacy: {noDP: {}, kAnonThreshold: 2}\nschedule: {window: 24h, repeat: true}")
			report(t, s)
			clock.Advance(24 * time.Hour)
			pawtest.Eventually(t, "the next window is offered, and no other", func() bool {
				return !slices.ContainsFunc([]string{"q", "q~profile"}, func(name string) bool {
					runs := s.Status(name).GetRuns()
					return len(runs) < 2 || runs[0].GetState() != analystv1.State_STATE_CLOSED
				}) && len(s.Offered().GetRuns()) == 2
			})
			s.Restart()
			report(t, s)
			r := s.Finish("q")
			first := r.GetReleases()[0].GetProfile()
			got := []float64{first.GetDropped().GetValue(), first.GetClamped().GetValue(), first.GetFailed().GetValue(), first.GetWithheld().GetValue()}
			if want := []float64{1. / 2, 1. / 6, 1. / 4, 1. / 3}; !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 1e-4 }) {
				t.Errorf("dropped, clamped, failed and withheld are %v, want %v", got, want)
			}
			wantText(t, said(r.GetWarnings(), "profile"), "in the newest window, 50% of the rows were dropped", "17% of the rows were clamped", "25% of the devices failed")
			if list := pawtest.Must(s.Client.List(t.Context())); len(list) != 1 || s.Status("q~profile").GetState() != analystv1.State_STATE_CLOSED {
				t.Errorf("the list has %d queries, and the profile is %v", len(list), s.Status("q~profile").GetState())
			}
		})
	}
}

func TestAProfileIsPartOfItsQuery(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now})
	const private = "privacy: {centralDP: {epsilon: 1}}\n"
	// A query that cannot be stored leaves no profile behind.
	s.Submit("name: other\noutput: {table: q}\nquery: {onDeviceQuery: SELECT 1}\nprivacy: {noDP: {}}")
	_, err := s.Client.Submit(t.Context(), "q.yaml", []byte(profiled+private))
	pawtest.WantError(t, err, "already a table")
	_, err = s.Client.Status(t.Context(), "q~profile")
	pawtest.WantError(t, err, "no query named")

	// The advice is about the file's epsilon, of which 24 windows fit in a day's 10.
	hourly := pawtest.Must(s.Client.Check(t.Context(), "q.yaml", []byte(profiled+private+"schedule: {window: 1h, repeat: true}"), 0))
	wantText(t, said(hourly.GetWarnings(), "budget"), "ask for epsilon 24 ", "`epsilon: 0.416`")
	wantText(t, said(hourly.GetWarnings(), "sdk"), "`profile: true`")

	status := s.Submit(profiled + private + "output: {table: q2}")
	for _, g := range []*analystv1.Guarantee{hourly.GetGuarantee(), status.GetGuarantee()} {
		if g.GetEpsilon() != 1 || g.GetDelta() != 1e-8 || g.GetProfile().GetEpsilon() != 0.2 || g.GetProfile().GetDelta() != 2e-9 {
			t.Errorf("got %v", g)
		}
	}
	var shares []string
	for _, share := range pawtest.Must(s.Client.Budget(t.Context())).GetLaterDays().GetShares() {
		shares = append(shares, fmt.Sprint(share.GetQuery(), " ", share.GetCost().GetEpsilon()))
	}
	if !slices.Equal(shares, []string{"q 0.8", "q~profile 0.2"}) {
		t.Errorf("the budget has %q", shares)
	}
	pawtest.Must(s.Client.Cancel(t.Context(), "q"))
	if state := s.Status("q~profile").GetState(); state != analystv1.State_STATE_CANCELLED {
		t.Errorf("the profile is %v", state)
	}
}

func TestTuningSpendsOnceForWhatAQueryReads(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now})
	const file = "query:\n  onDeviceQuery: SELECT ms FROM requests, generate_series(1, 4) # four times\n  metricCols: {variance: ms}\nprivacy: {noDP: {}}\nschedule: {window: 24h, repeat: true, releases: 2}\n"
	tune := func(file string, o analyst.TuneOptions, name string, started bool) *analystv1.Tuning {
		t.Helper()
		res := pawtest.Must(s.Client.Tune(t.Context(), "q.yaml", []byte(file), o))
		if res.GetProfile().GetName() != name || res.GetStarted() != started {
			t.Fatalf("got %v", res)
		}
		if text := said(res.GetProfile().GetWarnings(), "maxRowsPerKey"); text != "" {
			t.Errorf("tuning warns of what it is to mend: %s", text)
		}
		return res.GetTuning()
	}
	tune(file, analyst.TuneOptions{}, "q~tune1", true)
	if early := tune(file, analyst.TuneOptions{Again: true}, "q~tune1", false); early != nil {
		t.Errorf("got %v before any report", early)
	}
	report(t, s)
	wantText(t, said(s.Finish("q~tune1").GetWarnings(), "profile"), "75% of the rows were dropped")
	tuned := string(tune(file, analyst.TuneOptions{}, "q~tune1", false).GetFile())
	wantText(t, tuned, "# four times", "bounds: {ms: [0, 1000]}")
	tune(tuned, analyst.TuneOptions{}, "q~tune1", false)
	tune(strings.Replace(file, "1, 4", "1, 5", 1), analyst.TuneOptions{}, "q~tune2", true)
	tune(tuned, analyst.TuneOptions{Again: true}, "q~tune3", true)

	pawtest.Must(s.Client.Cancel(t.Context(), "q~tune3"))
	for want, c := range map[string]struct {
		file    string
		epsilon float64
	}{
		"ended with no release":         {file, 0},
		"localDP cannot have a profile": {"name: l\nquery: {onDeviceQuery: SELECT 1}\nprivacy: {localDP: {epsilon: 1}}", 0},
		"has no epsilon":                {"name: n\n" + file, 1},
		"must be from 0.001 to 100":     {"name: c\nquery: {onDeviceQuery: SELECT 1}\nprivacy: {centralDP: {epsilon: 1}}", -1},
	} {
		_, err := s.Client.Tune(t.Context(), "q.yaml", []byte(c.file), analyst.TuneOptions{Epsilon: c.epsilon})
		pawtest.WantError(t, err, want)
	}
}

func TestALiveProfileOfTheRatingsTellsWhatTheDefaultDrops(t *testing.T) {
	if pawtest.Slow(t); testing.Short() {
		t.Skip("a whole data set takes seconds")
	}
	t.Parallel()
	f := pawtest.Must(os.Open(pawtest.Testdata(t, "data/ratings.csv.gz")))
	defer f.Close()
	devices := pawtest.Must(fleet.New([]fleet.Input{{Table: "ratings", Data: pawtest.Must(tabular.Read(f.Name(), f))}}, fleet.Layout{DeviceColumn: "user_id"}))
	// Each of 16,554 devices keeps one of the 100,000 rows. The estimate's deviation is 1 point, but its tail is long.
	// Under one release in 200 misses, so three in a row do about once in ten million runs.
	for range 3 {
		s := servertest.Start(t, "CREATE TABLE ratings (movie_id TEXT)", serve.Options{})
		s.Submit("name: raters\nquery: {onDeviceQuery: SELECT movie_id FROM ratings, dimensionCols: movie_id, profile: true}\nprivacy: {centralDP: {epsilon: 1}}")
		pawtest.Must(devices.CheckIn(t.Context(), s.Device, time.Minute, func() {}))
		r := s.Finish("raters")
		dropped, text := r.GetReleases()[0].GetProfile().GetDropped(), said(r.GetWarnings(), "profile")
		if math.Abs(dropped.GetValue()-0.83446) <= 0.1 && strings.Contains(text, "of the rows were dropped") && strings.Contains(text, "withheld by the threshold") {
			return
		}
		t.Logf("got %v, and the warnings\n%s", dropped, text)
	}
	t.Error("want 83% dropped, and warnings of that and of the threshold")
}
