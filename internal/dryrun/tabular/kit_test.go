package tabular_test

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// clean is the sample table, and cleanRead is what every form of it must come to.
const (
	clean = `user,city,day,seconds,paid,zip
1,São Paulo,2026-03-19,1234.5,true,00501
2,New York,2026-03-02,,false,10001
3,Zürich,2026-01-31,0.25,true,10001
`
	cleanRead = `user INTEGER, city TEXT, day TEXT, seconds REAL, paid INTEGER, zip TEXT
1 "São Paulo" "2026-03-19" 1234.5 1 "00501"
2 "New York" "2026-03-02" NULL 0 "10001"
3 "Zürich" "2026-01-31" 0.25 1 "10001"`
)

func spell(v value.Value) string {
	switch v.Kind() {
	case value.KindNull:
		return "NULL"
	case value.KindText:
		return fmt.Sprintf("%q", v.Bytes())
	}
	return v.String()
}

// read returns a file's inferred columns and its rows, and its warnings.
func read(o tabular.Options, content string) (table, warnings string, _ error) {
	t, err := o.Read("f", strings.NewReader(content))
	if err != nil {
		return "", "", err
	}
	return describe(t)
}

func describe(t *tabular.Table) (table, warnings string, _ error) {
	if len(t.Names) == 0 {
		return "", "", nil
	}
	inferred, guesses := tabular.Infer("t", nil, t)
	rows, err := t.Match(inferred, nil)
	if err != nil {
		return "", "", err
	}
	var header []string
	for _, c := range inferred.Columns {
		header = append(header, strings.ToLower(c.Name)+" "+string(c.Type))
	}
	lines := []string{strings.Join(header, ", ")}
	for row := range t.Len() {
		var cells []string
		for _, c := range rows.Columns {
			cells = append(cells, spell(c.Value(row)))
		}
		lines = append(lines, strings.Join(cells, " "))
	}
	return strings.Join(lines, "\n"), strings.Join(slices.Concat(t.Warnings, guesses, rows.Warnings), "\n"), nil
}

// A form is a file and how it must be read: as want, or with the error fails. It must give no warning but warns.
type form struct {
	file               string
	options            tabular.Options
	want, warns, fails string
}

func check(t *testing.T, forms map[string]form) {
	t.Helper()
	for name, f := range forms {
		t.Run(name, func(t *testing.T) {
			got, warnings, err := read(f.options, f.file)
			if f.fails != "" {
				pawtest.WantError(t, err, strings.Split(f.fails, "…")...)
				return
			}
			if pawtest.OK(t, err); got != f.want {
				t.Errorf("got\n%s\nwant\n%s", got, f.want)
			}
			if !strings.Contains(warnings, f.warns) || f.warns == "" && warnings != "" {
				t.Errorf("got the warnings %q, want %q", warnings, f.warns)
			}
		})
	}
}

func swap(s string, pairs ...string) string { return strings.NewReplacer(pairs...).Replace(s) }

func gzipped(content string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	pawtest.Must(io.WriteString(w, content))
	pawtest.Must(0, w.Close())
	return b.String()
}

func zipped(files map[string]string) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		pawtest.Must(io.WriteString(pawtest.Must(w.Create(name)), files[name]))
	}
	pawtest.Must(0, w.Close())
	return b.String()
}

// today is the clock of the tests.
var today = time.Date(2026, time.December, 1, 0, 0, 0, 0, time.UTC)

// timesOf reads a column's times, and gives the error for the first that is absurd.
func timesOf(t *tabular.Table, name string) (times []int64, warnings []string, _ error) {
	field, err := t.Field(name, "--time-col")
	if err == nil {
		times, warnings, err = field.Times(today)
	}
	if row := slices.Index(times, tabular.Absurd); row >= 0 {
		err = field.NotATime(row)
	}
	return times, warnings, err
}
