package js

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// sqlRounded are the functions whose last digits depend on the maths library, and in Go on the processor.
var sqlRounded = strings.Fields("acos acosh asin asinh atan atan2 atanh cos cosh exp ln log log10 log2 pow power sin sinh tan tanh")

// sqlMended matches the calls whose result changed between the two versions of SQLite: a part of an empty blob, and
// empty strings joined over a moving frame.
var sqlMended = regexp.MustCompile(`^"substr(ing)?"\(x''|^"(group_concat|string_agg)"\((x?''|city|seconds).*PRECEDING`)

const sqlArguments = `NULL¦0¦1¦2¦-3¦1000¦9223372036854775807¦0.5¦2.675¦-0.2¦1e-7¦1e999¦''¦'12'¦' 1e2x'¦'aÉb12'¦'Tymczak'¦'Ashçraft-Éb'¦'a%'¦'*[1-2]'¦` +
	`'%5.2f|%d|%s'¦'%!.20g %,d %q'¦'\u00e9\n'¦x''¦x'3132'¦x'ff'¦CAST(x'61ff62' AS TEXT)¦'a' || char(0) || 'b'¦'2021-01-31 12:00'¦'+1 month'`

// call returns a call with random arguments, which mostly suit a JSON function.
func (d sqlDice) call(name string, arity int) string {
	position := 0
	return `"` + name + `"(` + d.list(arity, ", ", func() string {
		switch position++; {
		case !strings.HasPrefix(name, "json") && name[0] != '-' || d.IntN(12) == 0 || position > 1 && position%2 == 1:
			return d.pick(sqlArguments + "¦city¦seconds")
		case position == 1:
			return d.pick(`'{"a":[1,2.50],"b":"x\u00e9"}'¦'[1e2,null,true]'¦'{a:0x10,}'¦json('[]')¦12¦NULL`)
		default:
			return d.pick(`'$'¦'$.a'¦'$.a[#-1]'¦'$.a[#]'¦'$[0]'¦'$.c.d'`)
		}
	}) + ")"
}

// TestSandboxFunctions calls every function that either SQLite has, so it also shows that both allow the same ones.
func TestSandboxFunctions(t *testing.T) {
	sdk(t)
	d := newSQLDice(6)
	exact, rounded := sqlCase{Schema: sqlVisits, Rows: d.rows(sqlVisits, 8, 40)}, sqlCase{Schema: sqlVisits, Rows: d.rows(sqlVisits, 8, 0), slack: 1e-13}
	every := "WITH v(x) AS (VALUES (" + strings.ReplaceAll(sqlArguments, "¦", "), (") + ")) SELECT *, "
	conn := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, conn.Close()) }()
	pawtest.OK(t, sqlitex.Each(conn, "SELECT DISTINCT name, narg, type = 'w' FROM pragma_function_list ORDER BY 1, 2", nil, func(row []value.Value) error {
		name, arity, window, c := row[0].Bytes(), int(row[1].Int()), row[2].Int() == 1, &exact
		if slices.Contains(sqlRounded, name) {
			c = &rounded
		}
		// Of these, only so much can be the same.
		around := cmp.Or(map[string]string{"random": "typeof(%s)", "randomblob": "length(%s)", "json_error_position": "%s > 0"}[name], "%s")
		for range 8 {
			n := arity
			if n < 0 {
				n = d.IntN(6)
			}
			call := d.call(name, n)
			if window {
				call += d.pick("¦ OVER (ORDER BY seconds)¦ OVER (ORDER BY city ROWS 1 PRECEDING)")
			}
			if !sqlMended.MatchString(call) {
				c.Queries = append(c.Queries, "SELECT "+fmt.Sprintf(around, call)+" FROM visits")
			}
		}
		where := ""
		if strings.HasPrefix(name, "substr") {
			where = " WHERE a.x IS NOT x''"
		}
		switch {
		case window || arity == 0:
		case arity == 1:
			c.Queries = append(c.Queries, every+fmt.Sprintf(around, `"`+name+`"(x)`)+" FROM v")
		default:
			c.Queries = append(c.Queries, every+`"`+name+`"(a.x, b.x`+strings.Repeat(", '2'", max(arity-2, 0))+") FROM v a, v b"+where)
		}
		return nil
	}))
	for _, call := range strings.Fields("median(1) percentile(1,50) percentile_cont(1,1) percentile_disc(1,1) sqlite_offset(city) unknown() fts5_source_id() rtreedepth(1)") {
		exact.Queries = append(exact.Queries, "SELECT "+call+" FROM visits")
	}
	for _, operator := range strings.Fields("+ - * / % || << & = <") {
		exact.Queries = append(exact.Queries, every+"(a.x "+operator+" b.x) AS y, (a.x "+operator+" b.x) || '' FROM v a, v b")
	}
	sqlCompare(t, []sqlCase{exact, rounded}, "some rows", "refused", "failed")
}

// A last digit matters where it decides a bucket.
func TestSandboxBuckets(t *testing.T) {
	sdk(t)
	const numbers = `WITH RECURSIVE b(b) AS (VALUES (2), (3), (5), (10)), p(b, x) AS (SELECT b, 1 FROM b UNION ALL SELECT b, x * b FROM p WHERE x < 1e17),
		n(b, x) AS (SELECT b, x + value FROM p, generate_series(-1, 1) UNION ALL SELECT b, 1.0 / x FROM p) `
	var c sqlCase
	for _, f := range []string{"log10(x)", "log(x)", "log2(x)", "ln(x)", "log(b, x)", "ln(x) / ln(b)", "sqrt(x)", "pow(x, 0.5)", "10 * log10(x)", "pow(b, round(log(b, x)))"} {
		c.Queries = append(c.Queries, numbers+"SELECT b, x, floor("+f+"), ceil("+f+") FROM n")
	}
	sqlCompare(t, []sqlCase{c}, "some rows")
}

func TestSandboxCollations(t *testing.T) {
	sdk(t)
	d := newSQLDice(8)
	text := func() string {
		return "('" + d.list(d.IntN(6), "", func() string { return d.pick("0¦0¦1¦9¦10¦.¦.¦-¦+¦e¦e-¦ ¦Z¦a¦A¦é") }) + "')"
	}
	var c sqlCase
	for _, collation := range strings.Fields("binary nocase rtrim uint time decimal unicode") {
		for range 4 {
			c.Queries = append(c.Queries, "WITH v(x) AS (VALUES "+d.list(30, ",", text)+") SELECT a.x, b.x, a.x < b.x COLLATE "+collation+", a.x > b.x COLLATE "+collation+" FROM v a, v b")
		}
	}
	sqlCompare(t, []sqlCase{c}, "some rows", "refused")
}
