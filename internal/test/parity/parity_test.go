package parity

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// zone is the real devices' local time, which the simulation is told.
const zone = "Australia/Adelaide"

func TestMain(m *testing.M) {
	time.Local = pawtest.Must(time.LoadLocation(zone))
	os.Exit(m.Run())
}

func TestSimulateAgreesWithRealDevices(t *testing.T) {
	const seeds, quick = 12, 4
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			if seed >= quick {
				pawtest.Slow(t)
			}
			t.Parallel()
			// The real devices answer when a simulation says that it does.
			w := newWorld(seed)
			now, queries := w.newest.Add(time.Millisecond), w.queries("", "window: 24h", "window: 7d", "window: 30d")
			if seed%3 == 0 {
				now, queries = w.newest.Truncate(day).Add(day), w.queries("window: 24h, repeat: true")
			}
			virtual, rows := w.virtualFleet(t), 0
			for i, result := range w.askRealDevices(t, now, queries) {
				s := pawtest.Must(simulate.New(pawtest.Must(query.Parse("q.yaml", []byte(queries[i]))), virtual, metric.View{}, 1))
				got, want := describe(pawtest.Must(s.Run(t.Context(), func() {})).Result), describe(result)
				if rows += len(result.GetRows()); got != want {
					t.Errorf("%s%s\nsimulate gives\n%sand real devices\n%s", w.schema, queries[i], got, want)
				}
			}
			if rows < 5 {
				t.Errorf("only %d rows were compared", rows)
			}
		})
	}
}

func describe(r *analystv1.Result) string {
	var b strings.Builder
	for _, row := range r.GetRows() {
		for _, v := range row.GetKey() {
			fmt.Fprintf(&b, "%d:%+q ", value.FromProto(v).Kind(), value.FromProto(v))
		}
		for _, e := range row.GetEstimates() {
			fmt.Fprint(&b, e.GetValue(), " ")
		}
		b.WriteString("\n")
	}
	return b.String()
}

func (w *world) virtualFleet(t *testing.T) *fleet.Fleet {
	var inputs []fleet.Input
	for _, table := range w.tables {
		data, err := tabular.Options{TimeZone: zone}.Read(table.name+".jsonl", bytes.NewReader(w.export(table)))
		pawtest.OK(t, err)
		inputs = append(inputs, fleet.Input{Table: table.name, Data: data})
	}
	f, err := fleet.New(inputs, fleet.Layout{DeviceColumn: "device", TimeColumn: "at", Declared: pawtest.Must(schema.Parse("", w.schema)), Retention: w.retention})
	pawtest.OK(t, err)
	return f
}

func (w *world) askRealDevices(t *testing.T, now time.Time, queries []string) (results []*analystv1.Result) {
	clock := pawtest.NewClock()
	clock.Set(now)
	server := servertest.Start(t, w.schema, serve.Options{Now: clock.Now})
	for _, file := range queries {
		server.Submit(file)
	}
	for number, region := range w.regions {
		clock := pawtest.NewClock()
		clock.Set(now.Add(-50 * day))
		d, err := device.Open(t.Context(), device.Config{
			Dir: t.TempDir(), Key: make([]byte, device.KeySize), Server: server.Device, Schema: w.schema, Now: clock.Now,
			Retention: w.retention, Attributes: map[string][]string{"region": {region}},
			Guardrails: device.Guardrails{Models: []device.Model{device.NoDP}, SQLTime: time.Minute}, Schedule: device.Schedule{RunLimit: time.Minute},
		})
		pawtest.OK(t, err)
		w.record(t, d, number, clock, now)
		clock.Set(now)
		_, err = d.CheckIn(t.Context())
		pawtest.OK(t, err)
		pawtest.OK(t, d.Close())
	}
	for i := range queries {
		results = append(results, server.Finish(fmt.Sprint("q", i)))
	}
	return results
}

// record gives a device its rows. The first device appends each as it happens, and the others import them at the end.
func (w *world) record(t *testing.T, d *device.Device, number int, clock *pawtest.Clock, end time.Time) {
	type event struct {
		table string
		device.Event
	}
	var events []event
	for _, table := range w.tables {
		for _, r := range table.rows {
			e := event{table.name, device.Event{Time: r.at, Row: device.Row{}}}
			for column, c := range r.cells {
				e.Row[column] = c.value
			}
			if r.device == number {
				events = append(events, e)
			}
		}
	}
	slices.SortStableFunc(events, func(a, b event) int { return a.Time.Compare(b.Time) })
	for _, e := range events {
		var err error
		if number == 0 {
			clock.Set(e.Time)
			err = d.Append(t.Context(), e.table, e.Row)
		} else {
			clock.Set(end)
			err = d.Import(t.Context(), e.table, []device.Event{e.Event})
		}
		if err != nil {
			pawtest.WantError(t, err, "over the limit")
		}
	}
}
