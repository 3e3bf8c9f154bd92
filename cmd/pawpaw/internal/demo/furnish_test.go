package demo_test

import (
	"io"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/demo"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestTheTourIsAnsweredAndReleased(t *testing.T) {
	s := servertest.Start(t, "", serve.Options{})
	var link string
	pawtest.OK(t, demo.Furnish(t.Context(), s.Server, t.TempDir(), 100, io.Discard, func(l string) { link = l }))
	queries := pawtest.Must(s.Client.List(t.Context()))
	if len(queries) != 3 || !strings.HasPrefix(link, s.Analyst.Address+"/console/sign-in?ticket=") {
		t.Fatalf("got %d queries, and the link %q", len(queries), link)
	}
	for _, q := range queries {
		if run := q.GetRuns()[0]; run.GetReports() != 100 || run.GetReleasesMade() != 1 {
			t.Errorf("%s: got %v", q.GetName(), run)
		}
	}
}
