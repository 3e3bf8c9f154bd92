package console_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"html"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/examples"
	"github.com/pawpaw-fa/pawpaw/internal/server/console"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func (p page) field(name string) string {
	return html.UnescapeString(regexp.MustCompile(`(?s)<textarea name="` + name + `"[^>]*>\n(.*?)</textarea>`).FindStringSubmatch(p.body)[1])
}

func TestEveryExampleCanBeOpenedAndChecked(t *testing.T) {
	u := signIn(t, servertest.Start(t, "", serve.Options{}), "analyst")
	u.post("new/check", "source", u.get("new").field("source")).wants(422, "no such table", "under Tables on devices")
	for _, e := range examples.All() {
		p := u.get("new?example=" + e.Path)
		if needed := p.field("schema"); needed != "" {
			p = u.post("new/tables", "schema", needed, "source", p.field("source")).wants(200, "Registered")
		}
		u.post("new/check", "source", p.field("source")).wants(200, "valid", "Noise to expect", "Publish").lacks("NaN", "Inf", "NULL<")
	}
	u.post("new/check", "source", u.get("new").field("source")).wants(200, "my-first-query valid", "after noise, is withheld", "2.72 times as likely")
}

func TestAMistakeKeepsWhatWasTyped(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	u := signIn(t, s, "analyst")
	typed := "\n# </textarea><b>\n" + strings.Replace(byCity, "SELECT city", "SELECT citty", 1)
	for _, p := range []page{
		u.post("new/check", "source", strings.ReplaceAll(typed, "\n", "\r\n")), u.post("new/publish", "source", typed), u.dryRun(typed, "visits.csv", visits),
	} {
		if p.wants(422, "Line 5:", `did you mean "city"`).lacks("<b>"); p.field("source") != typed {
			t.Errorf("the editor holds %q", p.field("source"))
		}
	}
	if p := u.post("new/tables", "schema", "CREATE TABEL t", "source", typed).wants(422); p.field("schema") != "CREATE TABEL t" {
		t.Errorf("the schema is %q", p.field("schema"))
	}
	u.post("new/check", "source", strings.Replace(byCity, "noDP: {}", "centralDP: {epsilon: 1, noise: gaussian}", 1)).wants(200, "Noise: Gaussian", "needs a newer SDK")
	u.post("new/check", "source", strings.Replace(byCity, "noDP: {}", "centralDP: {epsilon: 2.5}", 1)).wants(200, "Devices with default settings refuse an epsilon above 2", "Set epsilon: 2")
	s.Submit(byCity)
	u.post("new/check", "source", u.get("new?copy=by-city").field("source")).wants(200, "already a query named by-city").lacks(`id="publish"`)
	u.post("new/publish", "source", byCity).wants(409, "already a query")
	u.get("queries/by-city/result").wants(200, "No release yet")
	u.post("queries/by-city/cancel").wants(200, "cancelled")
	u.get("queries/by-city/result").wants(200, "cancelled before any release")
	u.get("queries/by-citty").wants(404, `did you mean "by-city"`)
}

func TestADryRunTellsWhatIsMissing(t *testing.T) {
	u := limited(t, console.Options{})
	failing := strings.Replace(byCity, "FROM visits", "FROM visits WHERE seconds < 100 OR json(city)", 1)
	u.dryRun(failing, "visits.csv", visits).wants(200, "The SQL failed on 1 of them").lacks("exact:").lacks("exact value").lacks("beside the exact")
	const aged = "user,city,seconds,day\na,Lagos,10,2020-01-01\nb,Paris,30,2020-06-01\n"
	u.dryRun(byCity, "visits.csv", aged, "time", "day").wants(200, "misses 1 rows that are past retention", "the setting Old rows", "the SQL gave 1 rows")
	u.dryRun(byCity, "visits.csv", aged, "time", "day", "no-retention", "yes").wants(200, "the SQL gave 2 rows").lacks("past retention")
}

func TestDryRun(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	u := signIn(t, s, "analyst")
	p := u.dryRun(byCity, "export (3).csv", visits).wants(200, "On 3 devices", "1 rows were outside the bounds", "Paris 1 exact: 1 100 exact: 700", "Publish")
	p.chart().wants(200, "Paris 100", "Lagos 20")
	u.dryRun(strings.Replace(byCity, "FROM visits", "FROM trips", 1), "trips.csv", visits).wants(200, "Lagos 2", "not on the registered tables").lacks(`id="publish"`)
	u.dryRun(strings.Replace(byCity, "noDP: {}", "centralDP: {epsilon: 1, delta: 1e-12}", 1), "visits.csv", visits).wants(200, "nothing to draw", "2 of the exact answer's 2 keys are missing")
	u.dryRun(byCity, "visits.csv", visits, "device", "usr").wants(422, `no column "usr" for the device column`)
	u.dryRun(byCity, "visits.csv", visits, "device", "").wants(422, "among user, city, seconds")
	const ambiguous = "user,city,seconds,day\na,Lagos,10,01/02/2026\n"
	u.dryRun(byCity, "visits.csv", ambiguous, "time", "day").wants(422, "the file setting dates")
	u.dryRun(byCity, "visits.csv", ambiguous, "time", "day", "dates", "dmy").wants(200, "On 1 devices")
	u.dryRun(byCity, "visits.csv", "").wants(422, "empty")
	u.dryRun(byCity, "", "").wants(422, "Choose a sample file")
	if queries := pawtest.Must(s.Client.List(t.Context())); len(queries) > 0 {
		t.Errorf("a dry run published %v", queries)
	}
}

// limited returns an analyst at a console with no orchestrator behind it, which a dry run does not need.
func limited(t *testing.T, o console.Options) *user {
	db := pawtest.Must(store.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "db")))
	server := httptest.NewServer(console.Mount(http.NotFoundHandler(), &api.Service{Store: db, Now: time.Now, Log: slog.New(slog.DiscardHandler)}, o))
	t.Cleanup(func() { server.Close(); pawtest.OK(t, db.Close()) })
	u := newUser(t, server.URL)
	u.post("sign-in", "token", pawtest.Must(db.AddCredential(t.Context(), "ada", store.RoleAnalyst, time.Time{}, time.Time{})), "next", "/console/new").wants(200, "Dry run")
	return u
}

func TestADryRunIsBounded(t *testing.T) {
	u := limited(t, console.Options{DryRunBytes: 64 << 10})
	if p := u.dryRun(byCity, "visits.csv", visits+strings.Repeat("a,Lagos,1\n", 7000)).wants(413, "64 KiB in all"); p.field("source") != byCity {
		t.Error("the query was lost")
	}
	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	fmt.Fprint(zip, visits+strings.Repeat("a,Lagos,1\n", 200_000))
	pawtest.OK(t, zip.Close())
	u.dryRun(byCity, "visits.csv.gz", packed.String()).wants(422, "visits.csv.gz", "limit of 512 KiB")

	// An upload that has not ended holds the one turn.
	body, sending := io.Pipe()
	slow := pawtest.Must(http.NewRequestWithContext(t.Context(), "POST", u.base+"new/dry-run", body))
	slow.Header.Set("Content-Type", "multipart/form-data; boundary=x")
	slow.Header.Set("Expect", "100-continue")
	patient := &http.Client{Jar: u.client.Jar, Transport: &http.Transport{ExpectContinueTimeout: time.Hour, DisableKeepAlives: true}}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if res, err := patient.Do(slow); err == nil {
			// The page ends only once the turn is given back, which is after its first bytes.
			_, _ = io.Copy(io.Discard, res.Body)
			_ = res.Body.Close()
		}
	}()
	// The server asks for the body only once the turn is taken.
	fmt.Fprint(sending, "--x\r\n")
	u.dryRun(byCity, "visits.csv", visits).wants(429, "Another dry run")
	pawtest.OK(t, sending.Close())
	<-ended
	u.dryRun(byCity, "visits.csv", visits).wants(200, "On 3 devices")

	endless := strings.Replace(byCity, "SELECT city, seconds FROM visits", "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT 'a' AS city, max(i) AS seconds FROM n", 1)
	limited(t, console.Options{DryRunTime: 100 * time.Millisecond}).dryRun(endless, "visits.csv", visits).wants(422, "took more than 100ms")
}
