package parity

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const day = 24 * time.Hour

// A world is an app's tables, the rows of its devices, and some queries.
type world struct {
	rng       *rand.Rand
	schema    string
	tables    []table
	retention map[string]time.Duration
	// regions has each device's one attribute.
	regions []string
	// newest is the time of the newest row.
	newest time.Time
}

type table struct {
	name    string
	columns []string
	// rows are in no order.
	rows []row
}

type row struct {
	device int
	at     time.Time
	cells  map[string]cell
}

// A cell is one value as an app gives it, and as its export has it.
type cell struct {
	value device.Value
	json  string
}

func text(s string) cell { return cell{device.Text(s), string(pawtest.Must(json.Marshal(s)))} }

var cells = []cell{
	{json: "null"}, {device.Real(math.NaN()), "null"},
	{device.Int(0), "0"}, {device.Int(7), "7"}, {device.Int(-3), "-3"}, {device.Int(1<<53 + 1), "9007199254740993"},
	{device.Real(0.5), "0.5"}, {device.Real(-12.25), "-12.25"},
	text("Paris"), text(" two  words "), text("it's \"so\"\n"), text("now"), text(`{"a": 1}`), text("2021-07-01 12:00:00"),
	text("Mal\u00e1ga"), text("Mala\u0301ga"), text("\u212b"), text("\u1112\u1161\u11ab"), text("q\u0307\u0323"), text("\ufb01"), text("👩\u200d👧"), text("a\x00b"),
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func newWorld(seed uint64) *world {
	rng := rand.New(rand.NewPCG(seed, 0))
	w := &world{rng: rng, retention: map[string]time.Duration{}, regions: []string{"Mal\u00e1ga", "Mala\u0301ga", "Oslo"}}
	w.newest = pawtest.NewClock().Now().Add(time.Duration(rng.Int64N(int64(300 * day)))).Truncate(time.Millisecond)
	for _, name := range []string{"a", "b"} {
		w.addTable(name)
	}
	w.tables[0].rows[0].at = w.newest
	return w
}

func (w *world) addTable(name string) {
	t, rng := table{name: name}, w.rng
	var definitions []string
	for i := range 2 + rng.IntN(3) {
		definition := pick(rng, "TEXT", "INTEGER", "REAL", "NUMERIC", "VARCHAR(9) NOT NULL", "") +
			pick(rng, "", " DEFAULT 1", " DEFAULT '7'", " DEFAULT 'e\u0301'", " DEFAULT (1 / 2.0)", " DEFAULT CURRENT_TIMESTAMP", " DEFAULT (time('now', 'localtime'))", " DEFAULT (uuid())")
		if i == 1 && rng.IntN(2) == 0 {
			definition = "INTEGER PRIMARY KEY"
		}
		t.columns, definitions = append(t.columns, fmt.Sprint("c", i)), append(definitions, fmt.Sprint("c", i, " ", definition))
	}
	w.schema += fmt.Sprintf("CREATE TABLE %s (%s);\n", name, strings.Join(definitions, ", "))
	kept := device.MaxRetention
	if rng.IntN(2) == 0 {
		kept = pick(rng, 5*time.Hour, 3*day, 10*day)
		w.retention[strings.ToUpper(name)] = kept
	}
	for i := range 30 {
		// Many rows lie on an edge of a window or of retention, or a millisecond from it.
		edge := pick(rng, w.newest, w.newest.Truncate(day).Add(day)).Add(-pick(rng, day, 7*day, kept)).Add(time.Duration(rng.IntN(4)-1) * time.Millisecond)
		r := row{i % len(w.regions), pick(rng, edge, w.newest.Add(-time.Duration(rng.Int64N(int64(pick(rng, day, 40*day)))))), map[string]cell{}}
		if r.at = r.at.Truncate(time.Millisecond); r.at.After(w.newest) {
			r.at = w.newest
		}
		for _, column := range t.columns {
			if rng.IntN(3) > 0 {
				r.cells[column] = pick(rng, cells...)
			}
		}
		if i == 5 {
			r.cells["c0"] = text(strings.Repeat("x", pick(rng, 65_300, 65_500)))
		}
		t.rows = append(t.rows, r)
	}
	w.tables = append(w.tables, t)
}

// export returns a table as JSON Lines.
func (w *world) export(t table) []byte {
	var b bytes.Buffer
	for _, r := range t.rows {
		fmt.Fprintf(&b, `{"device": %d, "at": %d, "region": %s`, r.device, r.at.UnixMilli(), text(w.regions[r.device]).json)
		for _, column := range slices.Sorted(maps.Keys(r.cells)) {
			fmt.Fprintf(&b, ", %q: %s", column, r.cells[column].json)
		}
		b.WriteString("}\n")
	}
	return b.Bytes()
}

// queries returns query files, each with a schedule. Their bounds drop nothing at random.
func (w *world) queries(schedules ...string) (files []string) {
	add := func(sql, more string) {
		files = append(files, fmt.Sprintf(`{name: q%d, privacy: {noDP: {}}, schedule: {%s}, %s query: {onDeviceQuery: %+q,
			dimensionCols: k, metricCols: {sum: n}, bounds: {n: [-10, 10]}, maxKeyBytes: 400, maxKeysPerDevice: 30, maxRowsPerKey: 30}}`,
			len(files), pick(w.rng, schedules...), more, sql))
	}
	for _, t := range w.tables {
		whole := "rowid"
		for _, c := range t.columns {
			whole += fmt.Sprintf(" || ' ' || typeof(%s) || hex(substr(CAST(%[1]s AS BLOB), 1, 30))", c)
		}
		add("SELECT "+whole+" k, +c0 n FROM "+t.name, "")
		add("SELECT c0 k, +c1 n FROM "+t.name, pick(w.rng, "", "eligibility: {region: [Mal\u00e1ga]},"))
	}
	add("SELECT datetime(c0, 'localtime') || CURRENT_TIMESTAMP k, 1 n FROM (SELECT c0 FROM a UNION SELECT 'now')", "")
	add("SELECT count(*) k, count(a.c1 = 'Mala\u0301ga' OR NULL) n FROM a JOIN b USING (c0)", "")
	add("SELECT json(c1) k, 1 n FROM b", "") // it fails on some devices
	return files
}
