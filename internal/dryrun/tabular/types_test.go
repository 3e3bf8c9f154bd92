package tabular_test

import (
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// checkColumns takes each file as one column's cells with | between, and each want as its type and values.
func checkColumns(t *testing.T, forms map[string]form) {
	t.Helper()
	for name, f := range forms {
		if f.file, f.want = "x\n"+swap(f.file, "|", "\n"), "x "+swap(f.want, "|", "\n"); f.options.Delimiter == "" {
			f.options.Delimiter = "tab"
		}
		forms[name] = f
	}
	check(t, forms)
}

func TestNumbers(t *testing.T) {
	checkColumns(t, map[string]form{
		"whole":               {file: "1|-2|0", want: "INTEGER|1|-2|0"},
		"fractions":           {file: "1|.5|1e-8|2E+3|+4|−5|１２", want: "REAL|1|0.5|1e-8|2000|4|-5|12"},
		"missing":             {file: `1|NA|n/a|NULL|\N|NaN|#DIV/0!|-|"NA"|inf`, want: "INTEGER|1" + strings.Repeat("|NULL", 9)},
		"Namibia":             {file: "NO|NA", want: `TEXT|"NO"|"NA"`},
		"NULL among words":    {file: "a|NULL", want: `TEXT|"a"|"NULL"`, warns: "--null"},
		"a word for NULL":     {file: `a|NULL|"NULL"`, options: options{Null: "NULL"}, want: `TEXT|"a"|NULL|"NULL"`},
		"leading zeros":       {file: "7|007", want: `TEXT|"7"|"007"`},
		"beyond 2^53":         {file: "9007199254740993|9007199254740995.0", want: "INTEGER|9007199254740993|9007199254740995"},
		"huge and small":      {file: "9007199254740993|0.5", want: "NUMERIC|9007199254740993|0.5"},
		"beyond 64 bits":      {file: "1|18446744073709551617", want: `TEXT|"1"|"18446744073709551617"`},
		"telephones":          {file: "+33123456789", want: `TEXT|"+33123456789"`},
		"addresses":           {file: "192.168.100.200", want: `TEXT|"192.168.100.200"`},
		"not Go's numbers":    {file: "0x10|1_000|1e5_0|1e|e5", want: `TEXT|"0x10"|"1_000"|"1e5_0"|"1e"|"e5"`},
		"prices":              {file: "$5|$6.50", want: `TEXT|"$5"|"$6.50"`, warns: "currency"},
		"thousands":           {file: "1,234|1,234,567|12,34,567|1 234|1'234", want: "INTEGER|1234|1234567|1234567|1234|1234"},
		"decimal comma":       {file: "1,234|0,5|1\u202f234,5|1.234", want: "REAL|1.234|0.5|1234.5|1234"},
		"three decimals":      {file: "1.234|5.000", want: "REAL|1.234|5"},
		"1,234":               {file: "5|1,234", fails: `f:3: "1,234" in column "x" could have…--decimal`},
		"1.234 in Europe":     {file: "1.234", options: options{Delimiter: "semicolon"}, fails: "--decimal"},
		"1.200 beside 950":    {file: "950|1.200", fails: "--decimal"},
		"told of a point":     {file: "1,234", options: options{Decimal: "point"}, want: "INTEGER|1234"},
		"told of a comma":     {file: "1,234|1.234", options: options{Decimal: "comma"}, want: "REAL|1.234|1234"},
		"both marks":          {file: "1.5|2,5", fails: "f:3:…decimal comma…line 2"},
		"two spellings":       {file: "4.1|4.10", want: `TEXT|"4.1"|"4.10"`, warns: `f:3: "4.10" in column "x" is 4.1 as a number`},
		"prices as typed":     {file: "9.5|10.50|3", want: "REAL|9.5|10.5|3"},
		"ids with a point":    {file: "1234567890.1772446501", want: `TEXT|"1234567890.1772446501"`},
		"PostgreSQL's truths": {file: "t|f", want: "INTEGER|1|0"},
		"letters":             {file: "f|m", want: `TEXT|"f"|"m"`},
		"a late fraction":     {file: strings.Repeat("1|", 5000) + "1.5", want: "REAL" + strings.Repeat("|1", 5000) + "|1.5"},
		"a late word":         {file: strings.Repeat("1|", 5000) + "x1", want: "TEXT" + strings.Repeat(`|"1"`, 5000) + `|"x1"`, warns: `f:5002: "x1"`},
	})
	check(t, map[string]form{
		"by the other columns":  {file: "a;b\n1.234;0,5\n", want: "a INTEGER, b REAL\n1234 0.5", warns: "read as 1234"},
		"serial dates":          {file: "day\n46100\n", want: "day INTEGER\n46100", warns: "serial number"},
		"versions":              {file: "version\n4.1\n4.10\n", want: "version TEXT\n\"4.1\"\n\"4.10\""},
		"a conversion":          {file: "conversion\n4.50\n", want: "conversion REAL\n4.5"},
		"a version like a date": {file: "appVersion\n19.3.2026\n", want: "appversion TEXT\n\"19.3.2026\""},
		"JSON's own types":      {file: `{"a": "7", "b": 1.234, "c": 18446744073709551617}`, want: "a TEXT, b REAL, c TEXT\n\"7\" 1.234 \"18446744073709551617\""},
	})
}

func TestDates(t *testing.T) {
	const march = `TEXT|"2026-03-02"|"2026-03-19"`
	checkColumns(t, map[string]form{
		"month first":       {file: "3/2/2026|3/19/2026", want: march},
		"dots":              {file: "02.03.2026|19.03.2026", want: march},
		"year first":        {file: "2026/3/2|2026年3月19日", want: march},
		"names":             {file: "2-Mar-26|Thu, March 19th, 2026", want: march},
		"told the order":    {file: "02/03/26|19/03/26", options: options{Dates: "dmy"}, want: march},
		"left as written":   {file: "01/02/2026", options: options{Dates: "text"}, want: `TEXT|"01/02/2026"`},
		"the same each way": {file: "01/01/2026|NA", want: `TEXT|"2026-01-01"|NULL`},
		"clocks":            {file: "3/19/2026 12:05 AM|3/19/2026, 1:05:09\u202fPM", want: `TEXT|"2026-03-19 00:05:00"|"2026-03-19 13:05:09"`},
		"zones":             {file: "2026-03-19 10:00:00.5+01|2026-03-19 10:00:00 UTC", want: `TEXT|"2026-03-19 10:00:00.5+01:00"|"2026-03-19 10:00:00Z"`},
		"ISO stays":         {file: "2026-03-19T10:00:00Z", want: `TEXT|"2026-03-19T10:00:00Z"`},
		"versions":          {file: "10.11.12|2024.1.3", want: `TEXT|"10.11.12"|"2024.1.3"`},
		"builds":            {file: "4.12.1007|4.11.3021", want: `TEXT|"4.12.1007"|"4.11.3021"`},
		"recent builds":     {file: "4.13.2021|4.14.2022", want: `TEXT|"4.13.2021"|"4.14.2022"`},
		"never set":         {file: "3/19/2026|1/1/0001", want: `TEXT|"2026-03-19"|"0001-01-01"`},
		"Unix's date":       {file: "Mon Mar  2 10:00:00 EST 2026", want: `TEXT|"2026-03-02 10:00:00-05:00"`},
		"a stray word":      {file: "19/03/2026|20/03/2026|soon", want: `TEXT|"19/03/2026"|"20/03/2026"|"soon"`, warns: `f:4: "soon"`},
		"either order":      {file: "01/01/2026|01/02/2026", fails: "f:3:…2026-02-01 or 2026-01-02…--dates dmy"},
		"a short year":      {file: "19/03/26", fails: "2026-03-19 or 2019-03-26…--dates ymd"},
		"both orders":       {file: "19/03/2026|03/19/2026", fails: "f:3:…not a date in the order dmy"},
		"the wrong order":   {file: "19/03/2026", options: options{Dates: "mdy"}, fails: "f:2:…mdy"},
	})
}

func TestTimes(t *testing.T) {
	times := func(o options, cell string) ([]int64, error) {
		o.Delimiter = "tab"
		got, _, err := timesOf(pawtest.Must(o.Read("f", strings.NewReader("n\tat\n1\t"+cell+"\n2\t\n"))), "at")
		return got, err
	}
	want := time.Date(2026, time.March, 19, 0, 0, 0, 0, time.UTC).UnixMilli()
	for cell, o := range map[string]options{
		"2026-03-19": {}, "2026-03-19T00:00": {}, "2026-03-19 00:00:00.000": {}, "2026-03-19T01:00:00+01:00": {TimeZone: "Asia/Tokyo"},
		"2026-03-18T19:00:00-0500": {}, "20260319": {}, "202603190000": {}, "20260319000000": {}, "20260319T000000Z": {},
		"1773878400": {}, "1773878400.0": {}, "1773878400000": {}, "1773878400000000": {}, "1773878400000000000": {},
		"19 Mar 2026": {}, "2026.03.19": {}, "19.03.26": {Dates: "dmy"}, "2026031900": {Dates: "ymd"}, "2026-03-19 09:00": {TimeZone: "Asia/Tokyo"},
		"Thu Mar 19 2026 01:00:00 GMT+0100 (Central European Standard Time)": {}, "Thu Mar 19 2026 09:00:00 GMT+0900 (日本標準時)": {},
		"Thu Mar 19 00:00:00 UTC 2026": {}, "Wed Mar 18 05:00:00 PM PDT 2026": {}, "Thu 19 Mar 2026 01:00:00 AM CET": {},
		"Thu Mar 19 01:00:00 2026 +0100": {}, "Thu Mar 19 08:00:00 CST 2026": {TimeZone: "Asia/Shanghai"}, "Thu, 19 Mar 2026 00:00:00 GMT": {},
		"[18/Mar/2026:17:00:00 -0700]": {}, "19/Mar/2026:00:00:00 +0000": {}, "[Thu Mar 19 00:00:00.000000 2026]": {},
		"795571200": {}, "795571200.0": {Epoch: "apple"}, "795571200000000000": {},
	} {
		if got, err := times(o, cell); err != nil || got[0] != want || got[1] != tabular.NoTime {
			t.Errorf("%s: got %v, %v", cell, got, err)
		}
	}
	for cell, cause := range map[string]string{
		"46100": "serial number", "2026-02-30": "not a time", "20261319": "not a time", "noon": "not a time", "7": "not a time",
		"2026031900": "--dates ymd", "01.02.26": "--dates", "2026-03-19 10:00 IST": "--time-zone",
	} {
		_, err := times(options{}, cell)
		pawtest.WantError(t, err, "f:2:", cause)
	}
}

func TestAnEpochIsAssumedWithAWarning(t *testing.T) {
	for _, c := range []struct {
		epoch, cell string
		year        int
		warns       bool
	}{{"", "795571200", 2026, true}, {"unix", "795571200", 1995, false}, {"", "880000000", 1997, false}} {
		times, warnings, err := timesOf(pawtest.Must(options{Epoch: c.epoch}.Read("f", strings.NewReader("at\n"+c.cell))), "at")
		if pawtest.OK(t, err); time.UnixMilli(times[0]).Year() != c.year || (warnings != nil) != c.warns {
			t.Errorf("%+v: got %v and %q", c, times, warnings)
		}
	}
}

func TestDeclaredTypes(t *testing.T) {
	table := pawtest.Must(tabular.Read("f", strings.NewReader("a;b;c;d;day\n007;1,234;x;18446744073709551617;1/2/2026\n")))
	declare := func(columns string) (*tabular.Rows, error) {
		return table.Match(pawtest.Must(schema.Parse("s", "CREATE TABLE t ("+columns+")"))[0], nil)
	}
	rows := pawtest.Must(declare("A INTEGER, b TEXT, c REAL, e TEXT"))
	for i, want := range []string{"7", `"1,234"`, `"x"`, "NULL"} {
		if got := spell(rows.Columns[i].Value(0)); got != want {
			t.Errorf("column %d: got %s, want %s", i+1, got, want)
		}
	}
	if w := rows.Warnings; len(w) != 2 || !strings.Contains(w[0], `"x" in column "c" is not a number`) || !strings.Contains(w[1], `no column "e"`) {
		t.Errorf("got the warnings %q", w)
	}
	for columns, cause := range map[string]string{"b REAL": "--decimal", "d INTEGER": "too large", "day TEXT": "--dates", "z": "none of its columns"} {
		_, err := declare(columns)
		pawtest.WantError(t, err, cause)
	}
}

func TestFilesOfOneTableShareTheirTypes(t *testing.T) {
	a := pawtest.Must(tabular.Read("a", strings.NewReader("user_id,zip,n\n1,10001,NA\n")))
	b := pawtest.Must(tabular.Read("b", strings.NewReader("N,User Id,Zip\n0.5,2,00501\n")))
	const want = `CREATE TABLE "t" ("user_id" INTEGER, "zip" TEXT, "n" REAL);` + "\n"
	if got, _ := tabular.Infer("t", nil, a, b); schema.SQL(got) != want {
		t.Errorf("got %s", schema.SQL(got))
	}
}
