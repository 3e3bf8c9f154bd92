package console_test

import (
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

const pasted = "SELECT city, AVG(seconds) AS seconds FROM visits GROUP BY city"

func TestPastedSQLBecomesAQueryFile(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	u := signIn(t, s, "analyst")
	for _, p := range []page{u.post("new/check", "source", pasted), u.post("new/publish", "source", pasted), u.dryRun(pasted, "visits.csv", visits)} {
		if file := p.wants(200, "now a query file", "visits-by-city valid").field("source"); !strings.Contains(file, "mean: [seconds]") {
			t.Errorf("the editor holds %q", file)
		}
	}
	if queries := pawtest.Must(s.Client.List(t.Context())); len(queries) > 0 {
		t.Errorf("a file that nobody has read was published: %v", queries)
	}
	u.dryRun(strings.Replace(pasted, "visits", "trips", 1), "trips.csv", visits).wants(200, "On 3 devices", "not on the registered tables")
	const mistyped = "SELECT city,\n  secnds FROM visits"
	if p := u.post("new/check", "source", mistyped).wants(422, "Line 2:", `did you mean "seconds"`); p.field("source") != mistyped {
		t.Errorf("the editor holds %q", p.field("source"))
	}
}

func TestTheEditorWarns(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	u := signIn(t, s, "analyst")
	u.post("new/check", "source", byCity).wants(200, "several keys", "several rows")
	// One row in a hundred is clamped, and it holds most of the total.
	file := "user,city,seconds\nz,Lagos,7000\n"
	for user := range 99 {
		file += strings.Repeat("a", user+1) + ",Lagos,10\n"
	}
	p := u.dryRun(byCity, "visits.csv", file).wants(200, "86% of the total of seconds lies outside", "by-city biased", "several keys").lacks(`data-state="valid"`)
	if strings.Index(p.body, `id="bias"`) > strings.Index(p.body, `id="trial"`) {
		t.Error("the bias is not told first")
	}
	u.dryRun(byCity, "visits.csv", strings.Replace(file, "7000", "101", 1)).wants(200, "by-city valid").lacks(`id="bias"`)

	// Whoever reads the result is told too, and can still read it once the table has changed.
	if warnings := s.Submit(byCity).GetWarnings(); len(warnings) < 2 || warnings[0].GetKind() != "maxKeysPerDevice" {
		t.Errorf("submitting gave %v", warnings)
	}
	s.Submit(strings.Replace(byCity, "by-city", "other", 1))
	report(t, s, visits)
	s.Finish("by-city")
	u.get("queries/by-city/result").wants(200, "several keys")
	pawtest.Must(s.Client.ApplySchema(t.Context(), "schema.sql", []byte("CREATE TABLE visits (town TEXT);")))
	if rows := s.Finish("other").GetRows(); len(rows) != 2 {
		t.Errorf("got %v", rows)
	}
}
