package device_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

const (
	tables = "CREATE TABLE visits (city TEXT, seconds INTEGER, email TEXT); CREATE TABLE notes (body TEXT);"
	day    = 24 * time.Hour

	sumSeconds = "SELECT sum(seconds) AS n FROM visits"
	// endless ends only on a device with no visit to Paris. The city is in hex so that the server, which tries SQL on rows made of its literals, wastes no second on it.
	endless  = "WITH RECURSIVE r(i) AS (SELECT 1 FROM visits WHERE hex(city) = '5061726973' UNION ALL SELECT i+1 FROM r) SELECT count(*) AS n FROM r"
	exact    = "noDP: {}"
	nothing  = servertest.Nothing
	epsilon1 = "centralDP: {epsilon: 1}"
)

// A world is a tapped server and its clock.
type world struct {
	*servertest.Tapped
	t     testing.TB
	clock *pawtest.Clock
}

func newWorld(t testing.TB, options ...func(*serve.Options)) *world {
	w := &world{t: t, clock: pawtest.NewClock()}
	o := serve.Options{Now: w.clock.Now}
	for _, set := range options {
		set(&o)
	}
	w.Tapped = servertest.StartTapped(t, tables, o)
	return w
}

// moveTo sets the clock, and has the server start and close the runs that are then due.
func (w *world) moveTo(now time.Time) {
	w.t.Helper()
	w.clock.Set(now)
	pawtest.OK(w.t, w.Tick(w.t.Context()))
}

// config has time limits that a loaded machine does not reach, and accepts noDP so that results are exact.
func (w *world) config() device.Config {
	return device.Config{
		Dir: w.t.TempDir(), Key: bytes.Repeat([]byte{7}, device.KeySize), Schema: tables, Server: w.Device, Now: w.clock.Now,
		Guardrails: device.Guardrails{SQLTime: time.Minute, Models: []device.Model{device.CentralDP, device.NoDP}},
		Schedule:   device.Schedule{RunLimit: 3 * time.Minute},
	}
}

// A phone is a device whose calls end the test if they fail.
type phone struct {
	*device.Device
	t testing.TB
}

func open(t testing.TB, config device.Config) phone {
	t.Helper()
	d, err := device.Open(t.Context(), config)
	pawtest.OK(t, err)
	t.Cleanup(func() { pawtest.OK(t, d.Close()) })
	return phone{d, t}
}

func (p phone) visit(seconds int64) phone {
	p.t.Helper()
	pawtest.OK(p.t, p.Append(p.t.Context(), "visits", device.Row{"city": device.Text("Paris"), "seconds": device.Int(seconds), "email": device.Text(marker)}))
	return p
}

const marker = "marker-5f3a9c@example.com"

// checkIn checks in, and wants an entry for each of want.
func (p phone) checkIn(want ...string) []device.Entry {
	p.t.Helper()
	entries, err := p.CheckIn(p.t.Context())
	pawtest.OK(p.t, err)
	servertest.WantEntries(p.t, entries, want...)
	return entries
}

func (p phone) wantEpsilonLeft(want float64) {
	p.t.Helper()
	if got := pawtest.Must(p.BudgetLeft(p.t.Context())).Epsilon; got != want {
		p.t.Errorf("the budget has epsilon %g left, want %g", got, want)
	}
}
