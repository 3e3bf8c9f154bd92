package query_test

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

const saved = `query:
  onDeviceQuery: SELECT city FROM visits
  dimensionCols: [city]
  domain:
    city: [Zürich, "007"]
privacy:
  centralDP: {epsilon: 1, delta: 0.00000001}
schedule: {window: 168h, repeat: true}
`

func TestAQueryAsItIsSaved(t *testing.T) {
	clean, want, err := compile(saved)
	pawtest.OK(t, err)
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(saved) }
	for name, file := range map[string]string{
		"byte-order mark":    "\ufeff" + saved,
		"UTF-16":             pawtest.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(saved)),
		"CRLF":               swap("\n", "\r\n"),
		"CR":                 swap("\n", "\r"),
		"a named code page":  "# encoding: windows-1252\n" + swap("ü", "\xfc"),
		"GBK":                "# coding=gbk\n" + pawtest.Must(simplifiedchinese.GBK.NewEncoder().String(saved)),
		"a stray comment":    "# caf\xe9\n" + saved,
		"separate accents":   norm.NFD.String(saved),
		"copied from a page": "```yaml\n" + swap("\n  ", "\n\u00a0\u00a0") + "```\n",
		"short forms":        swap("0.00000001", "1e-8", "168h", "7d", "[city]", "city", `"007"`, "007"),
		"words":              swap("168h", "1 week", "true", "Yes"),
		"JSON with tabs": "{\n\t\"query\": {\n\t\t\"onDeviceQuery\": \"SELECT city FROM visits\",\n\t\t\"dimensionCols\": \"city\",\n" +
			"\t\t\"domain\": {\"city\": [\"Z\\u00fcrich\", \"007\"]}\n\t},\n\t\"privacy\":{\"centralDP\":{\"epsilon\":1.0,\"delta\":1E-8}},\n" +
			"\t\"schedule\": {\"window\": \"7d\", \"repeat\": true}\n}",
	} {
		q, got, err := compile(file)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		got.Recipe.QueryId = want.Recipe.GetQueryId()
		if !proto.Equal(got.Recipe, want.Recipe) || !proto.Equal(got.Plan.Privacy, want.Plan.Privacy) || q.Schedule != clean.Schedule {
			t.Errorf("%s: got %v with %v and %v", name, got.Recipe, got.Plan.Privacy, q.Schedule)
		}
	}
}

func TestADomainValueStaysTheTextItIs(t *testing.T) {
	words := []string{"NO", "yes", "true", "007", "1.10", "1e3", "0x1F", "1_000", "+33", "12:30", "2026-03-19", ".inf", "N/A"}
	_, codec, err := compile(strings.Replace(saved, `Zürich, "007"`, strings.Join(words, ", ")+`, "", null`, 1))
	pawtest.OK(t, err)
	got := map[value.Value]bool{}
	for _, v := range codec.Recipe.GetDimensions()[0].GetValues() {
		got[value.FromProto(v)] = true
	}
	for _, word := range append(words, "") {
		if !got[value.Text(word)] {
			t.Errorf("the domain lacks the text %q", word)
		}
	}
	if !got[value.Value{}] {
		t.Error("the domain lacks NULL")
	}
}

func TestACommentInTheSQLEndsWithItsLine(t *testing.T) {
	const two = "SELECT city FROM visits -- it's all\nWHERE day = 1"
	for written, want := range map[string]string{
		"|-\n    SELECT city FROM visits -- it's all\n    WHERE day = 1":    two,
		">-\n    SELECT city FROM visits -- it's all\n    WHERE day = 1":    two,
		"SELECT city FROM visits -- it's all\n    WHERE day = 1":            two,
		"\n    SELECT city FROM visits -- it's all  \n    WHERE day = 1":    two,
		"'SELECT city FROM visits -- it''s all\n    WHERE day = 1'":         two,
		"\"SELECT city FROM visits -- it's all\\nWHERE day = 1\"":           two,
		"SELECT city FROM visits; -- the end":                               "SELECT city FROM visits; -- the end",
		"SELECT '--\n    a' city, 1-2 /* -- */ -- b-c\n    FROM visits; --": "SELECT '-- a' city, 1-2 /* -- */ -- b-c\nFROM visits; --",
	} {
		_, codec, err := compile(strings.Replace(saved, "SELECT city FROM visits", written, 1))
		if err != nil {
			t.Errorf("%q: %v", written, err)
		} else if got := codec.Recipe.GetSql(); got != want {
			t.Errorf("%q: got %q, want %q", written, got, want)
		}
	}
}

func TestWhatWouldBeMisreadIsRefused(t *testing.T) {
	for _, c := range []struct{ from, to, cause string }{
		{"ü", "\xfc", "q.yaml:5: the line is not in UTF-8"},
		{`[Zürich, "007"]`, "Paris, Lagos", "one value or several"},
		{`"007"`, "“007”", "typographic quotes"},
		{"dimensionCols: ", "dimensionCols:\u00a0", "no-break space"},
		{"  centralDP", "\tcentralDP", "tab"},
		{"privacy:", "schedule: {}\nprivacy:", "already defined"},
		{"168h", "1M", "duration"},
	} {
		_, _, err := compile(strings.Replace(saved, c.from, c.to, 1))
		pawtest.WantError(t, err, c.cause)
	}
}

func TestLimits(t *testing.T) {
	many := func(n int, format string) string {
		var b strings.Builder
		for i := range n {
			fmt.Fprintf(&b, format, i)
		}
		return b.String()
	}
	for _, c := range []struct{ file, cause string }{
		{strings.Repeat("#", query.MaxBytes+1), "more than 1048576 bytes"},
		{strings.Repeat("[", 500_000), "brackets and colons"},
		{strings.Repeat("[", 33), "nested more than 32"},
		{strings.Repeat("- ", 33) + "a", "nested more than 32"},
		{strings.Repeat("a: ", 33), "nested more than 32"},
		{many(2001, "k%d:\n"), "more than 2000 fields"},
		{"{" + many(2001, "k%d,") + "}", "more than 2000 fields"},
		{strings.Repeat("-\n", 2002), "more than 2000 fields"},
		{strings.Repeat("a", 257) + ": [1]", "more than 256 bytes"},
		{strings.Replace(saved, "FROM", strings.Repeat("/**/", 20_000)+"FROM", 1), "65536"},
		{strings.Replace(saved, `[Zürich, "007"]`, "{from: 0, to: 1000000}", 1), "1000000"},
	} {
		_, _, err := compile(c.file)
		pawtest.WantError(t, err, c.cause)
	}
	for _, domain := range []string{"[" + many(5000, "c%d, ") + "x]", many(5000, "\n    - c%d")} {
		_, _, err := compile(strings.Replace(saved, `[Zürich, "007"]`, domain, 1))
		pawtest.OK(t, err)
	}
}
