package simulate_test

import (
	"math"
	"os"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

func read(t *testing.T, name string) *tabular.Table {
	if testing.Short() {
		t.Skip("a whole data set takes seconds")
	}
	f := pawtest.Must(os.Open(pawtest.Testdata(t, name)))
	defer f.Close()
	return pawtest.Must(tabular.Read(name, f))
}

func run(t *testing.T, data *tabular.Table, deviceColumn, file string) *analystv1.Result {
	devices := pawtest.Must(fleet.New([]fleet.Input{{Table: "t", Data: data}}, fleet.Layout{DeviceColumn: deviceColumn}))
	s := pawtest.Must(simulate.New(pawtest.Must(query.Parse("q.yaml", []byte(file))), devices, metric.View{}, 1))
	return pawtest.Must(s.Run(t.Context(), func() {})).Result
}

// whole asks SQLite about the whole file, with every cell as text. The first column is the key.
func whole(t *testing.T, data *tabular.Table, sql string) map[string][]float64 {
	db := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, db.Close()) }()
	pawtest.OK(t, db.Exec("CREATE TABLE t ("+strings.Join(data.Names, ", ")+"); BEGIN"))
	insert, _, err := db.Prepare("INSERT INTO t VALUES (?" + strings.Repeat(", ?", len(data.Names)-1) + ")")
	pawtest.OK(t, err)
	for row := range data.Len() {
		for i := range data.Names {
			pawtest.OK(t, insert.BindText(i+1, data.Cell(row, i)))
		}
		pawtest.OK(t, insert.Exec())
	}
	pawtest.OK(t, insert.Close())
	rows, _, err := db.Prepare(sql)
	pawtest.OK(t, err)
	answers := map[string][]float64{}
	for rows.Step() {
		for i := 1; i < rows.ColumnCount(); i++ {
			answers[rows.ColumnText(0)] = append(answers[rows.ColumnText(0)], rows.ColumnFloat(i))
		}
	}
	pawtest.OK(t, rows.Close())
	return answers
}

func wantExactly(t *testing.T, got *analystv1.Result, want map[string][]float64) {
	t.Helper()
	if len(got.GetRows()) != len(want) {
		t.Fatalf("got %d keys, want %d", len(got.GetRows()), len(want))
	}
	for _, row := range got.GetRows() {
		key := row.GetKey()[0].GetText()
		for i, e := range row.GetEstimates() {
			if math.Abs(e.GetValue()-want[key][i]) > 1e-12*want[key][i] {
				t.Fatalf("%s of %q is %v, want %v", got.GetEstimates()[i], key, e.GetValue(), want[key][i])
			}
		}
	}
}

func TestBadgesMatchSQLite(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	data := read(t, "data/badges.csv.gz")
	want := whole(t, data, "SELECT Name, count(DISTINCT UserId), count(*) FROM t GROUP BY Name")
	if want["Autobiographer"][0] != 14910 {
		t.Fatalf("SQLite gives %v", want["Autobiographer"])
	}
	wantExactly(t, run(t, data, "UserId", `
query: {onDeviceQuery: SELECT Name FROM t, dimensionCols: Name, metricCols: {count: "*"}, maxKeysPerDevice: 137, maxRowsPerKey: 10000, maxKeyBytes: 32}
privacy: {noDP: {}}`), want)
}

func TestRatingsMatchSQLite(t *testing.T) {
	t.Parallel()
	data := read(t, "data/ratings.csv.gz")
	wantExactly(t, run(t, data, "user_id", `
query:
  onDeviceQuery: SELECT movie_id, rating FROM t
  dimensionCols: movie_id
  metricCols: {sum: rating, mean: rating}
  bounds: {rating: [0, 10]}
  maxKeysPerDevice: 400
  maxKeyBytes: 12
privacy: {noDP: {}}`), whole(t, data, "SELECT movie_id, count(DISTINCT user_id), sum(rating), avg(rating) FROM t GROUP BY movie_id"))
}

func TestRatingsUnderCentralDPAreWithinThePredictedNoise(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	data := read(t, "data/ratings.csv.gz")
	// One row from each device, so that the bounds drop nothing.
	want := whole(t, data, "SELECT film, count(*), sum(n) FROM (SELECT min(movie_id) AS film, min(count(*), 20) AS n FROM t GROUP BY user_id) GROUP BY film")
	got := run(t, data, "user_id", `
query:
  onDeviceQuery: SELECT min(movie_id) AS film, count(*) AS n FROM t
  dimensionCols: film
  metricCols: {sum: n}
  bounds: {n: [0, 20]}
privacy: {centralDP: {epsilon: 1}}`)
	// Staircase noise on two totals passes t times its scale with a chance of about (1 + t/2)e^−t, which is 5% at t = 4.1.
	// So it passes 7 times the reach of its interval with a chance of 5e-12, and there are under 100,000 draws.
	const reaches = 7
	noisy := 0
	for _, row := range got.GetRows() {
		for i, e := range row.GetEstimates() {
			reach, exact := (e.GetHigh()-e.GetLow())/2, want[row.GetKey()[0].GetText()][i]
			if math.Abs(e.GetValue()-exact) > reaches*reach {
				t.Errorf("%v: got %v, want %v", row.GetKey(), e, exact)
			}
			if e.GetValue() != exact {
				noisy++
			}
		}
	}
	// Seven films have over 100 devices, and the threshold is under 30.
	if len(got.GetRows()) < 5 || noisy < 2 {
		t.Errorf("got %d rows, and %d estimates with noise", len(got.GetRows()), noisy)
	}
}
