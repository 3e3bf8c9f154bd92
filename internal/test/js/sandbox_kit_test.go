package js

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A sqlCase is some queries, run in order in one sandbox.
type sqlCase struct {
	Schema  string              `json:"schema"`
	Rows    map[string][]sqlRow `json:"rows"`
	Queries []string            `json:"queries"`
	Now     int64               `json:"now"`
	Zone    string              `json:"zone"`
	Memory  int64               `json:"memory"`
	// slack is how far two reals may differ, as a share of the larger.
	slack float64
}

type sqlRow struct {
	At int64 `json:"at"`
	// Values are spelled by sqlSpell. One that was left out is empty.
	Values []string `json:"values"`
	values []value.Value
}

type sqlAnswer struct {
	Verdict, Words string
	Columns        []string
	Rows           [][]string
}

func sqlSpell(v value.Value) string {
	switch x, _ := v.Number(); v.Kind() {
	case value.KindInt:
		return fmt.Sprintf("i%016x", uint64(v.Int()))
	case value.KindReal:
		return fmt.Sprintf("r%016x", math.Float64bits(x))
	case value.KindText:
		return fmt.Sprintf("t%x", v.Bytes())
	case value.KindBlob:
		return fmt.Sprintf("b%x", v.Bytes())
	default:
		return "n"
	}
}

func (c sqlCase) inGo(t *testing.T) (answers []sqlAnswer) {
	zone := pawtest.Must(time.LoadLocation(c.Zone))
	box := sandbox.New(pawtest.Must(schema.Parse("", c.Schema)), sandbox.Limits{Time: time.Minute, Memory: c.Memory, Rows: 1000})
	defer box.Close()
	var defaults record.Defaults
	defer defaults.Close()
	box.SetClock(time.UnixMilli(c.Now), zone)
	box.Use(func(ctx context.Context, table schema.Table, add func([]value.Value) error) error {
		for _, r := range c.Rows[table.Name] {
			row := slices.Clone(r.values)
			pawtest.OK(t, defaults.Fill(ctx, table, row, func(i int) bool { return r.Values[i] == "" }, time.UnixMilli(r.At), zone))
			if err := add(row); err != nil {
				return err
			}
		}
		return nil
	})
	for _, sql := range c.Queries {
		answers = append(answers, sqlRun(t, box, sql))
	}
	return answers
}

func sqlRun(t *testing.T, box *sandbox.Sandbox, sql string) sqlAnswer {
	var rows [][]value.Value
	columns, err := box.Describe(t.Context(), sql)
	if err == nil {
		all := make([]int, len(columns))
		for i := range all {
			all[i] = i
		}
		rows, err = box.Query(t.Context(), sql, all)
	}
	for verdict, cause := range map[string]error{"failed": sandbox.ErrFailed, "memory": sandbox.ErrMemory, "rows": sandbox.ErrRows} {
		if errors.Is(err, cause) {
			return sqlAnswer{Verdict: verdict, Words: err.Error()}
		}
	}
	if _, refused := errors.AsType[*sandbox.Error](err); refused {
		return sqlAnswer{Verdict: "refused", Words: err.Error()}
	}
	if err != nil {
		t.Fatalf("%.200s: %v", sql, err)
	}
	answer := sqlAnswer{Verdict: "ok", Columns: sandbox.Names(columns)}
	for _, row := range rows {
		spelled := make([]string, len(row))
		for i, v := range row {
			spelled[i] = sqlSpell(v)
		}
		answer.Rows = append(answer.Rows, spelled)
	}
	return answer
}

// sqlCompare wants both SDKs to agree on each query, and each of the verdicts to be reached.
func sqlCompare(t *testing.T, cases []sqlCase, verdicts ...string) {
	t.Helper()
	for i, c := range cases {
		cases[i].Zone, cases[i].Now, cases[i].Memory = cmp.Or(c.Zone, "UTC"), cmp.Or(c.Now, 1625178615250), cmp.Or(c.Memory, sandbox.DefaultMemory)
	}
	reached, wrong := map[string]int{}, 0
	for i, answers := range ask[[]sqlAnswer](t, "sandbox", cases) {
		c := cases[i]
		for j, want := range c.inGo(t) {
			got := answers[j]
			reached[want.Verdict]++
			if len(want.Rows) > 0 {
				reached["some rows"]++
			}
			sameRow := func(a, b []string) bool { return slices.EqualFunc(a, b, c.same) }
			if got.Verdict == want.Verdict && slices.Equal(got.Columns, want.Columns) && slices.EqualFunc(got.Rows, want.Rows, sameRow) {
				continue
			}
			for len(got.Rows) > 0 && len(want.Rows) > 0 && sameRow(got.Rows[0], want.Rows[0]) {
				got.Rows, want.Rows = got.Rows[1:], want.Rows[1:]
			}
			if wrong++; wrong <= 20 {
				t.Errorf("%.900s (in %s), from the first row that differs:\n got %.300s\nwant %.300s", c.Queries[j], c.Zone, fmt.Sprint(got), fmt.Sprint(want))
			}
		}
	}
	t.Logf("%d differ, of %v", wrong, reached)
	for _, verdict := range verdicts {
		if reached[verdict] == 0 {
			t.Errorf("no query gave %q", verdict)
		}
	}
}

func (c sqlCase) same(a, b string) bool {
	if a == b || c.slack == 0 || a[0] != 'r' || b[0] != 'r' {
		return a == b
	}
	number := func(s string) float64 { return math.Float64frombits(pawtest.Must(strconv.ParseUint(s[1:], 16, 64))) }
	x, y := number(a), number(b)
	return math.Abs(x-y) <= c.slack*max(math.Abs(x), math.Abs(y))
}

// sqlDice makes random SQL.
type sqlDice struct{ *rand.Rand }

func newSQLDice(seed uint64) sqlDice { return sqlDice{rand.New(rand.NewPCG(seed, 20))} }

// pick returns one of some choices, which have ¦ between them.
func (d sqlDice) pick(choices string) string {
	all := strings.Split(choices, "¦")
	return all[d.IntN(len(all))]
}

func (d sqlDice) list(n int, between string, one func() string) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = one()
	}
	return strings.Join(parts, between)
}

var sqlEdgeValues = []value.Value{
	{}, value.Int(0), value.Int(-1), value.Int(7), value.Int(1<<53 + 1), value.Int(math.MaxInt64), value.Int(math.MinInt64),
	value.Real(7), value.Real(0.1), value.Real(math.Copysign(0, -1)), value.Real(1e300), value.Real(5e-324), value.Real(0x1p63), value.Real(40.5),
	value.Text(""), value.Text("7"), value.Text("007"), value.Text("30.0"), value.Text("1e2"), value.Text(" 12 "), value.Text(".5e3"),
	value.Text("-0.0"), value.Text("-0"), value.Text("-1e-999"), value.Text("9223372036854775808"), value.Text("Paris"), value.Text("paris"), value.Text("a\u0301"), value.Text("\u00e1"), value.Text("\u0958"),
	value.Text("\u1100\u1161"), value.Text("\ufeffx"), value.Text("a\x00b"), value.Text("😀"), value.Text("2021-03-14 02:30"), value.Text(`{"a":[1,2.5]}`),
	value.Blob(nil), value.Blob([]byte("Paris")), value.Blob([]byte{0, 255}),
}

// rows fills tables. So many values in a hundred are at an edge, or left out.
func (d sqlDice) rows(createTables string, most, odd int) map[string][]sqlRow {
	all := map[string][]sqlRow{}
	for _, table := range pawtest.Must(schema.Parse("", createTables)) {
		for range most/2 + d.IntN(most/2) {
			row := sqlRow{At: 1625178615250 - d.Int64N(400*86_400_000)}
			for _, c := range table.Columns {
				v, given := value.Int(d.Int64N(9)), true
				switch {
				case d.IntN(100) < odd:
					if v = sqlEdgeValues[d.IntN(len(sqlEdgeValues))]; d.IntN(3) == 0 {
						v, given = value.Value{}, false
					}
				case c.Type == schema.Real:
					v = value.Real(d.Float64() * 100)
				case c.Type == schema.Text:
					v = value.Text(d.pick("wifi¦cellular¦Paris¦New York¦2021-06-30¦2021-07-01 10:00:00"))
				}
				row.values, row.Values = append(row.values, v), append(row.Values, sqlSpell(v))
				if !given {
					row.Values[len(row.Values)-1] = ""
				}
			}
			all[table.Name] = append(all[table.Name], row)
		}
	}
	return all
}
