package tabular_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// lookalikes each make text that a careless reader takes for a number or a date, from few enough choices to collide.
var lookalikes = []func(pick func(n int) int) string{
	func(pick func(int) int) string { return fmt.Sprint(pick(12)) },
	func(pick func(int) int) string {
		return fmt.Sprintf("%d.%d", 1+pick(2), []int{0, 1, 2, 10, 20}[pick(5)])
	},
	func(pick func(int) int) string { return fmt.Sprintf("%d.%.*s", pick(2), 1+pick(2), "00") },
	func(pick func(int) int) string { return fmt.Sprintf("%0*d", 1+pick(3), pick(3)) },
	func(pick func(int) int) string { return fmt.Sprintf("%s%d", []string{"", "+", "-"}[pick(3)], pick(2)) },
	func(pick func(int) int) string {
		return fmt.Sprintf("%d%c%d", []int{1, 10}[pick(2)], "eE"[pick(2)], pick(2))
	},
	func(pick func(int) int) string { return fmt.Sprintf("900719925474099%d", pick(6)) },
	func(pick func(int) int) string { return fmt.Sprintf("1844674407370955161%d", pick(9)) },
	func(pick func(int) int) string { return fmt.Sprintf("1234567890.177244650%d", pick(4)) },
	func(pick func(int) int) string { return fmt.Sprintf("0.1000000000000000000%d", pick(3)) },
	func(pick func(int) int) string { return fmt.Sprintf("%0*d.12.100%d", 1+pick(2), 4, pick(2)) },
	func(pick func(int) int) string { return []string{"t", "f", "T", "no", "NO"}[pick(5)] },
}

func delimited(comma rune) func(*testing.T, [][]string) string {
	return func(t *testing.T, rows [][]string) string {
		var b strings.Builder
		w := csv.NewWriter(&b)
		w.Comma = comma
		pawtest.OK(t, w.WriteAll(rows))
		return b.String()
	}
}

func eachRow(rows [][]string, layout string) (text string) {
	for _, row := range rows {
		text += fmt.Sprintf(layout, row[0], row[1])
	}
	return text
}

// writers write a header and rows of two columns, a and b.
var writers = map[string]func(t *testing.T, rows [][]string) string{
	"CSV": delimited(','), "TSV": delimited('\t'),
	"aligned":    func(_ *testing.T, rows [][]string) string { return eachRow(rows, "%-6s %8s\n") },
	"JSON Lines": func(_ *testing.T, rows [][]string) string { return eachRow(rows[1:], `{"a": %q, "b": %q}`+"\n") },
	"JSON array": func(_ *testing.T, rows [][]string) string {
		var objects []map[string]string
		for _, row := range rows[1:] {
			objects = append(objects, map[string]string{"a": row[0], "b": row[1]})
		}
		return string(pawtest.Must(json.Marshal(objects)))
	},
	"zip of gzip": func(t *testing.T, rows [][]string) string {
		parts := map[string]string{}
		for i, row := range rows[1:] {
			parts[fmt.Sprint(100+i)] = gzipped(delimited(',')(t, [][]string{rows[0], row}))
		}
		return zipped(parts)
	},
	"Parquet": func(_ *testing.T, rows [][]string) string {
		type pair struct{ A, B string }
		var pairs []pair
		for _, row := range rows[1:] {
			pairs = append(pairs, pair{row[0], row[1]})
		}
		return parquetFile(pairs)
	},
	"xlsx": func(t *testing.T, rows [][]string) string {
		f, b := excelize.NewFile(), &bytes.Buffer{}
		for i, row := range rows {
			pawtest.OK(t, f.SetSheetRow("Sheet1", fmt.Sprint("A", i+1), &row))
		}
		pawtest.OK(t, f.Write(b))
		return b.String()
	},
	"SQLite": func(t *testing.T, rows [][]string) string {
		return database(t, "CREATE TABLE t (a, b);"+eachRow(rows[1:], "INSERT INTO t VALUES ('%s', '%s');"))
	},
}

func TestDistinctValuesStayDistinct(t *testing.T) {
	for name, write := range writers {
		rng := rand.New(rand.NewPCG(16, 16))
		for range 25 {
			rows, kinds := [][]string{{"a", "b"}}, rng.Perm(len(lookalikes))
			for mixed := 1 + rng.IntN(2); len(rows) < 7; {
				rows = append(rows, []string{lookalikes[kinds[rng.IntN(mixed)]](rng.IntN), lookalikes[kinds[2+rng.IntN(mixed)]](rng.IntN)})
			}
			table, err := tabular.Read("f", strings.NewReader(write(t, rows)))
			if err != nil || table.Len() != len(rows)-1 {
				t.Fatalf("%s: %q is not read whole: %v", name, rows, err)
			}
			uses := []tabular.Use{tabular.Used | tabular.AsLabel, tabular.Used | tabular.AsLabel}
			inferred, _ := tabular.Infer("t", uses, table)
			for column, cells := range pawtest.Must(table.Match(inferred, uses)).Columns {
				ids, written := pawtest.Must(table.Field(rows[0][column], "")), map[value.Value]string{}
				for row, want := range rows[1:] {
					key := cells.Value(row).Canonical()
					if other, seen := written[key]; seen && other != want[column] || ids.ID(row) != want[column] {
						t.Fatalf("%s: in %q, %q has the key %s and the id %q", name, rows, want[column], spell(key), ids.ID(row))
					}
					written[key] = want[column]
				}
			}
		}
	}
}
