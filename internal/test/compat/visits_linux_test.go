package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// byCity is a query without its privacy section.
const byCity = `query:
  onDeviceQuery: SELECT city, SUM(seconds) AS seconds FROM visits GROUP BY city
  dimensionCols: [city]
  metricCols: {sum: [seconds]}
  bounds: {seconds: [0, 1000]}
  maxKeysPerDevice: 2
`

// exact is the query whose result is a totals.
const exact = byCity + "privacy: {noDP: {}}\n"

func private(epsilon float64) string {
	return fmt.Sprintf("%sprivacy: {centralDP: {epsilon: %g}}\n", byCity, epsilon)
}

type total struct {
	Devices float64 `json:"devices"`
	Seconds float64 `json:"sum_seconds"`
}

// totals are by city.
type totals map[string]total

func (all totals) add(city string, seconds int) {
	all[city] = total{all[city].Devices + 1, all[city].Seconds + float64(seconds)}
}

// fleet has new devices answer every open query, each with one row, and adds their rows to truth.
func (s *site) fleet(b *build, devices int, truth totals) {
	s.t.Helper()
	rows := "user,city,seconds\n"
	for i := range devices {
		city, seconds := []string{"Lagos", "Paris", "東京"}[i%3], 1+(i*37+devices)%1000
		rows += fmt.Sprintf("%d,%s,%d\n", i, city, seconds)
		truth.add(city, seconds)
	}
	s.write("fleet.csv", rows)
	s.pawpaw(b, "fleet --config device.json --data visits=fleet.csv --device-col user")
}

// phone makes a device with one row, and adds that to truth.
func (s *site) phone(b *build, dir, flags string, truth totals) {
	s.t.Helper()
	s.pawpaw(b, "device init --config device.json --schema schema.sql --allow-model noDP --dir "+dir+" "+flags)
	s.write("phone.csv", "city,seconds\nOslo,42\n")
	s.pawpaw(b, "device import --data visits=phone.csv --dir "+dir)
	truth.add("Oslo", 42)
}

// checkIn runs a device until its reports are acknowledged. A busy shard tells it to try later, and it then sends the same bytes.
func (s *site) checkIn(b *build, dir string) {
	s.t.Helper()
	var err error
	if !pawtest.Soon(func() bool { _, err = s.try(b, "device run --dir "+dir); return err == nil }) {
		s.t.Fatal(err)
	}
}

// wantTotals reads the newest release of an exact query.
func (s *site) wantTotals(b *build, query string, want totals) {
	s.t.Helper()
	got := totals{}
	for _, row := range decode[struct {
		Rows []struct {
			City string
			total
		}
	}](s.t, s.analyst(b, "query result --format json "+query)).Rows {
		got[row.City] = row.total
	}
	if !maps.Equal(got, want) {
		s.t.Errorf("%s reads %s as %v, want %v", b.name, query, got, want)
	}
}

// resultFacts reads a result. Its columns may gain others between them.
func (s *site) resultFacts(b *build, args string) []string {
	s.t.Helper()
	result := decode[map[string]json.RawMessage](s.t, s.analyst(b, "query result --format json "+args))
	if len(decode[[]json.RawMessage](s.t, string(result["rows"]))) == 0 {
		s.t.Fatalf("%s has no rows", args)
	}
	delete(result, "columns")
	return jsonFacts(s.t, "", encode(result))
}

type status struct {
	Name, State, Mechanism           string
	Reports, ReleasesMade, Threshold int
}

func (s *site) status(b *build, query string) status {
	s.t.Helper()
	return decode[status](s.t, s.analyst(b, "query status --format json "+query))
}

// An entry is a line of a device's history, without its prose.
type entry struct {
	Time, Query, Status, SQL, Platform, Model string
	Epsilon, Delta, EpsilonLeft               float64
}

func (s *site) history(b *build, dir string) []entry {
	s.t.Helper()
	return decode[[]entry](s.t, s.pawpaw(b, "device history --format json --dir "+dir))
}

// wantStatuses checks what a device's history says of some queries. The status "" is for one that is not there.
func (s *site) wantStatuses(b *build, dir string, want map[string]string) {
	s.t.Helper()
	history := s.history(b, dir)
	for query, status := range want {
		got := slices.DeleteFunc(slices.Clone(history), func(e entry) bool { return e.Query != query })
		if len(got) != min(len(status), 1) || len(got) == 1 && got[0].Status != status {
			s.t.Errorf("%s's %s does not have %s as %q:\n%s", b.name, dir, query, status, s.pawpaw(b, "device history --dir "+dir))
		}
	}
}
