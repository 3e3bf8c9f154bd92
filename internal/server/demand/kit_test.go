package demand_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const (
	tables = "CREATE TABLE t (k TEXT, email TEXT); CREATE TABLE brief (k TEXT);"
	day    = 24 * time.Hour
)

// A file is a query's settings, by name.
type file map[string]string

// ask takes settings such as "window: 24h".
func ask(name string, settings ...string) file {
	return file{"name": name, "model": "centralDP", "epsilon": "1", "onDeviceQuery": "SELECT k FROM t", "dimensionCols": "k", "maxKeysPerDevice": "1"}.with(settings...)
}

func daily(name string, settings ...string) file {
	return ask(name, "window: 24h", "repeat: true", "collectFor: 3d").with(settings...)
}

func (f file) with(settings ...string) file {
	f = maps.Clone(f)
	for _, s := range settings {
		name, value, _ := strings.Cut(s, ": ")
		f[name] = value
	}
	return f
}

var setting = regexp.MustCompile("`(\\w+: [^`]+)`")

// follow makes the changes that some warnings name first.
func (f file) follow(warnings []*analystv1.Warning) file {
	for _, w := range warnings {
		first, _, _ := strings.Cut(w.GetAdvice(), "; or")
		for _, m := range setting.FindAllStringSubmatch(first, -1) {
			f = f.with(m[1])
		}
	}
	return f
}

func (f file) String() string {
	part := func(names ...string) string {
		var pairs []string
		for _, name := range names {
			if f[name] != "" {
				pairs = append(pairs, name+": "+f[name])
			}
		}
		return strings.Join(pairs, ", ")
	}
	return fmt.Sprintf("name: %s\nquery: {%s}\nprivacy: {%s: {%s}, %s}\nschedule: {%s}\n", f["name"],
		part("onDeviceQuery", "dimensionCols", "maxKeysPerDevice", "domain"), f["model"], part("epsilon", "delta", "noise"), part("kAnonThreshold"),
		part("window", "repeat", "timeZone", "collectFor", "releases", "releaseEvery", "sampleRate", "shards"))
}

// settings takes the members of an app's settings file, other than its version.
func settings(members string) []byte {
	return []byte(`{` + strings.TrimPrefix(members+`, "version": 1}`, ","))
}

func readApp(t *testing.T, members string) (*analystv1.AppSettings, error) {
	path := filepath.Join(t.TempDir(), "settings.json")
	pawtest.OK(t, os.WriteFile(path, settings(members), 0o600))
	return serve.ReadApp(path)
}

// alone checks a file beside no other query.
func alone(t *testing.T, app *analystv1.AppSettings, now time.Time, createTables, source string) ([]*analystv1.Warning, error) {
	t.Helper()
	q, err := query.Parse("query.yaml", []byte(source))
	if err != nil {
		t.Fatalf("%v, in\n%s", err, source)
	}
	fleet := demand.Fleet{App: app, Tables: pawtest.Must(schema.Parse("schema", createTables)), Now: now}
	forecast, err := fleet.Forecast(pawtest.Must(metric.Open(pawtest.Must(q.Compile(createTables)))), q.Schedule, 0)
	return forecast.GetWarnings(), err
}

// A world is a real server, and real devices with the settings that it was told.
type world struct {
	*servertest.Server
	t       *testing.T
	clock   *pawtest.Clock
	members string
}

func start(t *testing.T, members string, o serve.Options) *world {
	clock := pawtest.NewClock()
	if o.Now = clock.Now; members != "" {
		o.App = pawtest.Must(readApp(t, members))
	}
	return &world{servertest.Start(t, tables, o), t, clock, members}
}

func (w *world) submit(files ...file) {
	w.t.Helper()
	for _, f := range files {
		w.Submit(f.String())
		w.clock.Advance(time.Millisecond)
	}
}

func (w *world) check(f file) []*analystv1.Warning {
	w.t.Helper()
	forecast, err := w.Client.Check(w.t.Context(), "query.yaml", []byte(f.String()), 0)
	pawtest.OK(w.t, err)
	return forecast.GetWarnings()
}

func (w *world) budget() *analystv1.GetBudgetResponse {
	return pawtest.Must(w.Client.Budget(w.t.Context()))
}

// pass moves the clock, and waits until the runs that are due have started or ended.
func (w *world) pass(d time.Duration) {
	w.clock.Advance(d)
	pawtest.Eventually(w.t, "the server has caught up", func() bool {
		queries, open := pawtest.Must(w.Client.List(w.t.Context())), 0
		for _, q := range queries {
			for _, run := range q.GetRuns() {
				if run.GetState() == analystv1.State_STATE_COLLECTING {
					open++
				}
			}
		}
		return len(w.Offered().GetRuns()) == open
	})
}

func (w *world) device() *device.Device {
	s := pawtest.Must(appconfig.Parse(settings(w.members)))
	s.Server, s.Schema = w.Device, tables
	config := s.Config(w.t.TempDir(), make([]byte, device.KeySize))
	config.Now, config.Schedule.RunLimit = w.clock.Now, 3*time.Minute // it is real time, which a loaded machine could run out of
	d := pawtest.Must(device.Open(w.t.Context(), config))
	w.t.Cleanup(func() { pawtest.OK(w.t, d.Close()) })
	return d
}

// refused checks a device in, and returns the queries that it refused.
func (w *world) refused(d *device.Device) (names []string) {
	w.t.Helper()
	entries, err := d.CheckIn(w.t.Context())
	pawtest.OK(w.t, err)
	for _, e := range entries {
		if e.Status == device.Refused && !slices.Contains(names, e.Query) {
			names = append(names, e.Query)
		}
	}
	return names
}

func wantWarning(t *testing.T, warnings []*analystv1.Warning, kind string, parts ...string) *analystv1.Warning {
	t.Helper()
	for _, w := range warnings {
		text := w.GetMessage() + "; " + w.GetAdvice()
		if w.GetKind() == kind && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
			return w
		}
	}
	t.Fatalf("no warning of %s has %q: %v", kind, parts, warnings)
	return nil
}

func wantNone(t *testing.T, warnings []*analystv1.Warning) {
	t.Helper()
	if len(warnings) > 0 {
		t.Errorf("got the warnings %v", warnings)
	}
}
