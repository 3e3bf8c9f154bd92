package device_test

import (
	"fmt"
	"net/http"
	"path"
	"slices"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A line is one connection, which notes the calls that it carries.
type line struct{ calls []string }

func (l *line) RoundTrip(r *http.Request) (*http.Response, error) {
	l.calls = append(l.calls, path.Base(r.URL.Path))
	return wire.NewClient(wire.OneList).Transport.RoundTrip(r)
}

// `pawpaw bench` measures this pattern as a check-in.
func TestEachStepOfAScheduledRunHasItsOwnConnection(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var lines []*line
	config := w.scheduled()
	config.Transport = func() http.RoundTripper { lines = append(lines, &line{}); return lines[len(lines)-1] }
	p := open(t, config)
	for i := range 2 {
		w.Ask(fmt.Sprint("q", i), sumSeconds, exact)
		pawtest.Must(w.runNext(p))
		pawtest.Must(w.runNext(p))
	}
	var got []string
	for _, l := range lines {
		if len(l.calls) > 0 {
			got = append(got, fmt.Sprint(l.calls))
		}
	}
	if want := []string{"[ListRuns]", "[IssueTokens]", "[Upload]", "[ListRuns]", "[Upload]"}; !slices.Equal(got, want) {
		t.Errorf("the connections carried %v, want %v", got, want)
	}
}
