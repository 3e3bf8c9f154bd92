package simulate_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

// sums runs SQL that gives k and v, and returns the sum of v for each k, and the warnings.
func sums(t *testing.T, sql string, files ...string) (got, warnings string, _ error) {
	q := pawtest.Must(query.Parse("q.yaml", fmt.Appendf(nil, `{query: {onDeviceQuery: %q, dimensionCols: k, metricCols: {sum: v},
  bounds: {v: [0, 10000]}, maxKeysPerDevice: 9, maxRowsPerKey: 9}, privacy: {noDP: {}}}`, sql)))
	s, err := simulate.New(q, fleetOf(files...), metric.View{}, 1)
	if err != nil {
		return "", "", err
	}
	var rows []string
	for _, row := range pawtest.Must(s.Run(t.Context(), func() {})).Result.GetRows() {
		rows = append(rows, fmt.Sprintf("%s=%.6g", value.FromProto(row.GetKey()[0]), row.GetEstimates()[1].GetValue()))
	}
	return strings.Join(rows, " "), strings.Join(s.Warnings, "\n"), nil
}

// csvOf and jsonOf give one device a column x, whose cells have | between them.
func csvOf(cells string) string { return "user,x\n1," + strings.ReplaceAll(cells, "|", "\n1,") }

func jsonOf(cells string) string {
	return `{"user": 1, "x": ` + strings.ReplaceAll(cells, "|", "}\n"+`{"user": 1, "x": `) + "}"
}

func TestAQuerySettlesWhatCouldBeTextOrANumber(t *testing.T) {
	const keys, count = "SELECT x k, 1 v FROM t", "SELECT 'n' k, count(*) v FROM t WHERE "
	quoted, truths, prices := jsonOf(`"90"|"1500"|"200"`), csvOf("t|f|t"), csvOf("9.5|10.50|10.5")
	for _, c := range []struct{ file, sql, want, warns string }{
		{quoted, count + "x > 1000", "n=1", ""},
		{quoted, count + "x BETWEEN 100 AND 300", "n=1", ""},
		{quoted, count + "coalesce(x, 0) < 100", "n=1", ""},
		{quoted, count + "x > (SELECT avg(x) FROM t)", "n=1", ""},
		{quoted, "SELECT 'n' k, x v FROM t", "n=1790", ""},
		{quoted, "SELECT 'n' k, max(x) + 0 v FROM t", "n=1500", ""},
		{quoted, "SELECT x k, 1 v FROM t ORDER BY x DESC LIMIT 1", "1500=1", ""},
		{quoted, "WITH s AS MATERIALIZED (SELECT x y FROM t) SELECT y > 100 k, count(*) v FROM s GROUP BY 1", "0=1 1=2", ""},
		{quoted, "SELECT x k, 1 v FROM (SELECT x, rank() OVER (ORDER BY x) r FROM t) WHERE r = 1", "90=1", ""},
		{quoted, "SELECT x k, count(*) v FROM t GROUP BY x", "1500=1 200=1 90=1", ""},
		{jsonOf(`"90"|"slow"`), count + "x > 1000", "n=2", `compares column "x" with a number`},
		{csvOf("007|010"), count + "x IN (7, 8, 9)", "n=0", `compares column "x" with a number`},
		{jsonOf(`{"ms": "90"}`), count + "x->>'$.ms' > 1000", "n=1", `"ms" in column "x"`},
		{jsonOf(`[{"ms": "90"}]`), "SELECT 'n' k, 1 v FROM t, json_each(x) p WHERE p.value->>'ms' > 1000", "n=1", `"ms" in column "x"`},
		{jsonOf(`{"ms": "90"}`), count + "CAST(x->>'ms' AS REAL) > 1000", "n=0", ""},
		{jsonOf(`{"ms": "90"}|{"ms": 5}`), "SELECT 'n' k, x->>'ms' v FROM t", "n=5", `"ms" in column "x"`},
		{jsonOf(`{"ms": 90}`), count + "x->>'ms' > 1000", "n=0", ""},
		{csvOf("1773878400"), count + "x > '2020-01-01'", "n=0", `column "x" with the text '2020-01-01'`},

		{truths, count + "x", "n=2", ""},
		{truths, count + "NOT x", "n=1", ""},
		{truths, count + "x IS TRUE", "n=2", ""},
		{truths, count + "x = FALSE", "n=1", ""},
		{truths, count + "x = 't'", "n=2", ""},
		{truths, "SELECT CASE WHEN x THEN 'y' ELSE 'n' END k, 1 v FROM t", "n=1 y=2", ""},
		{truths, "SELECT 'n' k, sum(x) v FROM t", "n=2", ""},
		{truths, keys, "f=1 t=2", ""},
		{truths, count + "x OR x = 'f'", "n=2", "TRUE and FALSE in x"},
		{csvOf("Yes|no"), count + "x", "n=1", ""},
		{jsonOf(`"true"|"false"`), count + "x", "n=1", ""},
		{csvOf("on|off"), count + "x", "n=0", `tests column "x" for truth`},

		{csvOf("4.10|4.9"), keys, "4.10=1 4.9=1", "stays text"},
		{csvOf("10.100.200"), keys, "10.100.200=1", "stays text"},
		{csvOf("1|1.0"), keys, "1=1 1.0=1", "stays text"},
		{csvOf("12e3|12000"), keys, "12000=1 12e3=1", "stays text"},
		{csvOf("0.12345678901234567891|0.12345678901234567892"), keys, "0.12345678901234567891=1 0.12345678901234567892=1", "stays text"},
		{csvOf("4.1|4.10"), "SELECT 'n' k, count(DISTINCT x) v FROM t", "n=2", "stays text"},
		{csvOf("4.1|4.10"), count + "x = '4.10'", "n=1", "stays text"},
		{csvOf("4.1|4.10"), "SELECT coalesce(x, 'none') k, count(*) v FROM t GROUP BY 1", "4.1=1 4.10=1", "stays text"},
		{csvOf("4.0|4.5"), keys, "4=1 4.5=1", ""},
		{csvOf("9.99|10.50"), keys, "9.99=1 10.5=1", "is 10.5 as a number, and is read so"},
		{"user,os\n1,17.0\n1,17.1", "SELECT os k, 1 v FROM t", "17.0=1 17.1=1", ""},
		{prices, count + "x > 10", "n=2", ""},
		{prices, "SELECT 'n' k, x v FROM t", "n=30.5", ""},
		{prices, "SELECT 'n' k, x v FROM t ORDER BY x LIMIT 1", "n=9.5", ""},
	} {
		got, warnings, err := sums(t, c.sql, c.file)
		if err != nil || got != c.want || !strings.Contains(warnings, c.warns) || c.warns == "" && warnings != "" {
			t.Errorf("%s over %q: got %s, %q, %v; want %s, %q", c.sql, c.file, got, warnings, err, c.want, c.warns)
		}
	}
	if got, _, _ := sums(t, keys, csvOf("4.1"), csvOf("4.10")); got != "4.1=1 4.10=1" {
		t.Errorf("versions in two files give %s", got)
	}
	_, _, err := sums(t, "SELECT 'n' k, x v FROM t", csvOf("1|2|many"))
	pawtest.WantError(t, err, "needs numbers", `f:4: "many"`)
}

func TestOnlyAColumnThatIsReadCanRefuseAFile(t *testing.T) {
	for file, cause := range map[string]string{
		csvOf("01/02/1990"):           "--dates",
		csvOf(`"1,234"`):              "--decimal",
		csvOf(`1.5|"2,5"`):            "decimal comma",
		csvOf("Z\xfcrich"):            "--encoding",
		"user,x,X\n1,2,3":             "two columns",
		`{"user": 1, "x": 1, "x": 2}`: "twice",
	} {
		if got, warnings, err := sums(t, "SELECT user k, 1 v FROM (SELECT * FROM t LIMIT 1)", file); got != "1=1" || warnings != "" {
			t.Errorf("%q: got %s, %q, %v", file, got, warnings, err)
		}
		_, _, err := sums(t, "SELECT user k, 1 v FROM t WHERE x IS NULL", file)
		pawtest.WantError(t, err, cause)
	}
}
