package js

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/examples"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const sqlVisits = "CREATE TABLE visits (city TEXT, seconds INTEGER); CREATE TABLE cities (city TEXT)"

func TestSandboxRunsTheExamples(t *testing.T) {
	sdk(t)
	d := newSQLDice(1)
	var cases []sqlCase
	for _, e := range examples.All() {
		var plan planv1.Plan
		var recipe recipev1.Recipe
		pawtest.OK(t, proto.Unmarshal(pawtest.Must(pawtest.Must(query.Parse(e.Path, []byte(e.Query))).Compile(e.Schema)), &plan))
		pawtest.OK(t, proto.Unmarshal(plan.GetRecipe(), &recipe))
		for _, odd := range []int{0, 30} {
			cases = append(cases, sqlCase{Schema: e.Schema, Rows: d.rows(e.Schema, 60, odd), Queries: []string{recipe.GetSql()}})
		}
	}
	sqlCompare(t, cases, "some rows")
}

func TestSandboxRefusesAlike(t *testing.T) {
	sdk(t)
	queries := strings.Split(`SELECT sum(seconds) FROM visits; -- done¦;; SELECT 1¦/* a */ ; SELECT 1¦VALUES (1), (2)¦SELECT count(seconds) FROM visits JOIN cities USING (city)¦
		SELECT count(*) FROM VISITS NATURAL JOIN main.cities¦SELECT rowid, * FROM visits¦INSERT INTO visits VALUES ('x', 1)¦DELETE FROM visits RETURNING city¦
		UPDATE visits SET seconds = 0¦DROP TABLE visits¦CREATE TEMP TABLE t AS SELECT 1¦ATTACH ':memory:' AS other¦VACUUM¦PRAGMA database_list¦ANALYZE¦REINDEX¦
		PRAGMA temp_store = file¦COMMIT¦BEGIN¦SAVEPOINT a¦EXPLAIN SELECT 1¦EXPLAIN QUERY PLAN SELECT 1¦SELECT 1; SELECT 2¦SELECT 1; DELETE FROM visits¦SELECT 1; oops¦
		SELECT sql FROM sqlite_schema¦SELECT count(*) FROM sqlite_temp_master¦SELECT name FROM pragma_table_info('visits')¦SELECT count(*) FROM pragma_compile_options¦
		SELECT 1 FROM (SELECT 'x' sql) NATURAL JOIN sqlite_master¦SELECT 1 FROM (SELECT 'x' name) NATURAL JOIN pragma_function_list¦SELECT ?¦SELECT :a¦
		SELECT email FROM visits¦-- nothing¦¦SELECT "text"¦SELECT 1 FROM visits WHERE city = "Paris"¦SELECT rowid FROM (SELECT 1)¦SELECT 'a' REGEXP 'a'¦SELECT 'a' MATCH 'a'¦
		SELECT group_concat(city ORDER BY seconds, city) FILTER (WHERE seconds > 1) FROM visits¦SELECT group_concat(city) WITHIN GROUP (ORDER BY city) FROM visits¦
		SELECT 1_000, 0x10, 1e999, -1e999, 0.1 + 0.2 || '', 1e15 || '', 1.0 / 3 || '', CAST('1e-320' AS REAL), CAST(x'ff' AS TEXT), char(55296)¦SELECT RAISE(IGNORE)¦
		SELECT * FROM visits a FULL JOIN cities b USING (city)¦SELECT * FROM json_tree('{"a":[1,2.5,{"b":null}]}')¦SELECT * FROM jsonb_each('[1,[2]]')¦SELECT * FROM jsonb_tree('[1]')¦
		SELECT abs(-9223372036854775808)¦SELECT 1 LIMIT 'x'¦SELECT length(randomblob(65536))¦SELECT length(randomblob(65537))¦SELECT length(printf('%.70000c', 'a'))¦
		SELECT instr(hex(zeroblob(1024)), hex(zeroblob(1024)))¦SELECT instr(hex(zeroblob(1024)), hex(zeroblob(1025)))¦
		SELECT 'a' LIKE hex(zeroblob(500))¦SELECT 'a' LIKE hex(zeroblob(501))¦SELECT x'61' LIKE hex(zeroblob(501))¦SELECT x'61' LIKE 'a' ESCAPE 'ab'¦SELECT NULL LIKE x'61'¦
		SELECT value FROM generate_series(1, 1000)¦SELECT value FROM generate_series(1, 1001)¦SELECT count(DISTINCT randomblob(50000)) FROM generate_series(1, 2000)¦
		SELECT json_extract('{', '$', '$', '$', '$')¦SELECT json_array(json_set('{}', '$.a', '[1]', '$.c', json('[1]'), '$.d', '[2]' -> 0, '$.e', 1e999))`, "¦")
	for _, table := range strings.Fields("dbstat sqlite_dbpage sqlite_stmt bytecode('SELECT(1)') tables_used('SELECT(1)') fts5 fts5vocab rtree carray(1) generate_series") {
		queries = append(queries, "SELECT count(*) FROM "+table)
	}
	for _, n := range []int{400, 4000, 20000} {
		for _, bytes := range []int{3000, 65000} {
			queries = append(queries, fmt.Sprintf("SELECT length(randomblob(%d)) FROM visits WHERE seconds IN (%s1)", bytes, strings.Repeat("1,", n)))
		}
	}
	for _, n := range []int{499, 500, 998, 999, 1000, 3000} {
		again := func(s string) string { return strings.Repeat(s, n) }
		queries = append(queries, "SELECT "+again("(")+"1"+again(")"),
			"SELECT max(1"+again(",1")+")", "SELECT json_extract('[1]'"+again(",'$[0]'")+")", "SELECT 1"+again(" UNION SELECT 1"), "SELECT 1"+again(",1"),
			"SELECT json('"+again("[")+again("]")+"')", "SELECT '"+again("a")+"' LIKE '"+again("%")+"'", again("SELECT * FROM (")+"SELECT 1"+again(")"))
	}
	// Between these depths, only Go's SQLite runs out of stack.
	for _, n := range []int{100, 1000} {
		queries = append(queries, "SELECT 1"+strings.Repeat("+1", n), "SELECT "+strings.Repeat("abs(", n)+"1"+strings.Repeat(")", n))
	}
	queries = append(queries, "SELECT 1\x00; DELETE FROM visits", "SELECT 1"+strings.Repeat(" ", 64<<10-8), "SELECT 'é'"+strings.Repeat(" ", 64<<10-10),
		"SELECT 'a\u0301' AS \"e\u0301\", /* it's */ hex('a\u0301'), 1 AS [o'\u0301] -- t's\n, 'e\u0301'", "\ufeffSELECT 1")
	sqlCompare(t, []sqlCase{{Schema: sqlVisits, Rows: newSQLDice(2).rows(sqlVisits, 30, 60), Queries: queries}}, "some rows", "refused", "failed", "memory", "rows")
}

func TestSandboxSeesTheSameRows(t *testing.T) {
	sdk(t)
	d := newSQLDice(3)
	column := func() string { return d.pick("a.c0¦a.c1¦a.c2¦b.c0¦b.c1¦b.c2") }
	var cases []sqlCase
	for range 16 {
		c := sqlCase{Zone: d.pick("UTC¦Asia/Kolkata¦America/New_York"), Queries: []string{"SELECT rowid, * FROM a", "SELECT * FROM b"}}
		for _, table := range []string{"a", "b"} {
			definition := func() string {
				return d.pick("INTEGER¦REAL¦NUMERIC¦TEXT¦BLOB¦UUID") + " DEFAULT " + d.pick("NULL¦-1.5¦'7'¦word¦'a\u0301'¦x'00'¦TRUE¦CURRENT_TIMESTAMP¦(unixepoch('subsec'))¦"+
					"(time('now', 'localtime'))¦(now())¦(json('oops'))¦(json(iif(unixepoch() % 2, 1, 'oops')))¦(zeroblob(65530))¦(1e999)¦(CAST(x'ff' AS TEXT))¦(1 -- one\n)")
			}
			c.Schema += fmt.Sprintf("CREATE TABLE %s (c0 %s, c1 %s, c2 %s);", table, d.pick("INTEGER PRIMARY KEY¦"+definition()), definition(), definition())
		}
		c.Rows = d.rows(c.Schema, 24, 70)
		for range 20 {
			// Few of these have an order of their own, so they show whether the plans are the same.
			result := d.pick("$1, $2¦DISTINCT $1¦$1 + $2, $1 || $2, $1 / $2, $1 % $2, $1 & $2¦CAST($1 AS INTEGER), CAST($2 AS REAL), CAST($1 AS TEXT), CAST($2 AS NUMERIC)¦" +
				"$1, total($2), avg($2), count(DISTINCT $2), group_concat($2)¦$1, max($2)¦sum($1)¦$1, rank() OVER (ORDER BY $2), lag($1) OVER (PARTITION BY $2)¦" +
				"total($1) OVER (ORDER BY $2 RANGE 2 PRECEDING)¦$1 IN (SELECT c1 FROM b), (SELECT c2 FROM b z WHERE z.c0 = $2)")
			sql := "SELECT " + result + " FROM a " + d.pick(",¦JOIN¦LEFT JOIN¦RIGHT JOIN¦FULL JOIN") + " b ON " + column() + d.pick(" = ¦ = ¦ < ¦ IS ¦ LIKE ") + column() +
				d.pick("¦¦ WHERE $1 > 3¦ WHERE $2 IN (7, '7', 'Paris') OR $1 IS NULL¦ WHERE EXISTS (SELECT 1 FROM b z WHERE z.c1 = $1)") +
				d.pick("¦¦ GROUP BY $1¦ GROUP BY $2, $1¦ ORDER BY $2 DESC¦ ORDER BY $1 LIMIT 5")
			c.Queries = append(c.Queries, strings.NewReplacer("$1", column(), "$2", column()).Replace(sql))
		}
		cases = append(cases, c)
	}
	// This letter is twice as long in NFC, so the longer text stays as it is.
	grows := sqlCase{Schema: "CREATE TABLE t (x)", Rows: map[string][]sqlRow{}, Queries: []string{"SELECT length(x) FROM t"}}
	for _, n := range []int{10917, 10918} {
		v := value.Text(strings.Repeat("\u0958", n))
		grows.Rows["t"] = append(grows.Rows["t"], sqlRow{Values: []string{sqlSpell(v)}, values: []value.Value{v}})
	}
	sqlCompare(t, append(cases, grows), "some rows")
}

func TestSandboxDates(t *testing.T) {
	sdk(t)
	d := newSQLDice(4)
	var cases []sqlCase
	for _, zone := range []string{"UTC", "America/New_York", "Asia/Kathmandu", "Australia/Lord_Howe", "Pacific/Apia"} {
		c := sqlCase{Zone: zone, Queries: []string{"SELECT CURRENT_DATE, CURRENT_TIME, CURRENT_TIMESTAMP, date(), strftime('%f'), strftime(), timediff('now', '2020-02-29')"}}
		call := func() string {
			// Among the times are one that New York skips, and one that it has twice.
			return d.pick("date(¦time(¦datetime(¦julianday(¦unixepoch(¦strftime('%s %f %j %V', ") +
				d.pick("'now'¦'NOW'¦x'6e6f77'¦'now' || char(0) || 'x'¦'subsec'¦'2021-03-14 02:30'¦'2021-11-07 01:30:00.125'¦'2021-11-07 05:30Z'¦'2021-07-01T12:00:00+02:00'¦"+
					"'2024-01-31'¦'2011-12-30 12:00'¦'12:00'¦1625178615, 'auto'¦1625178615.5, 'unixepoch'¦2459397.4¦'1850-06-01'¦'0001-01-01'¦'2100-03-14 07:30'¦'9999-12-31 23:00'¦'soon'¦NULL") +
				d.list(d.IntN(4), "", func() string {
					return ", " + d.pick("'localtime'¦'LocalTime'¦'utc'¦'UTC'¦'auto'¦'subsec'¦'+1 month'¦'floor'¦'-90 minutes'¦'start of day'¦'weekday 0'")
				}) + ")"
		}
		for range 100 {
			c.Queries = append(c.Queries, "SELECT "+d.list(4, ", ", call))
		}
		cases = append(cases, c)
	}
	sqlCompare(t, cases, "some rows")
}

func TestSandboxSeries(t *testing.T) {
	sdk(t)
	d := newSQLDice(5)
	number := func() string {
		if d.IntN(6) > 0 {
			return fmt.Sprint(d.IntN(30) - 10)
		}
		return d.pick("NULL¦2.5¦-2.5¦4.0¦'3'¦'3.5'¦'x'¦1e30¦-1e30¦9223372036854775807¦9223372036854775805¦-9223372036854775808¦v.seconds¦v.seconds")
	}
	c := sqlCase{Schema: sqlVisits, Rows: d.rows(sqlVisits, 6, 0)}
	for range 500 {
		arguments := d.list([]int{0, 1, 2, 2, 2, 2, 3, 3, 3, 3}[d.IntN(10)], ", ", number)
		conditions := d.list(d.IntN(3), "", func() string {
			return " AND " + d.pick("value¦value¦value¦s.rowid") + d.pick(" = ¦ IS ¦ > ¦ >= ¦ < ¦ <= ") + number()
		})
		from, order := "generate_series("+arguments+") s", d.pick("¦¦ ORDER BY value¦ ORDER BY value DESC")
		if strings.Contains(arguments+conditions, "v.") || d.IntN(5) == 0 {
			from = d.pick("visits v, " + from + "¦" + from + ", visits v")
		}
		// SQLite's own takes over only one bound on each side, and to sort or to check an endless series would never end.
		endless := !strings.Contains(arguments, ",") || strings.Contains(arguments, "e30") || strings.Contains(arguments, "922")
		if endless && (strings.Count(conditions, "AND") > 1 && arguments != "" || order != "" && strings.Contains(from, "visits")) {
			continue
		}
		if endless && !strings.Contains(arguments, ",") {
			order = ""
		}
		if arguments == "" && conditions != "" {
			conditions = " AND value BETWEEN " + fmt.Sprint(d.IntN(9)) + " AND 9"
		}
		c.Queries = append(c.Queries, "SELECT value, s.rowid, start, stop, step FROM "+from+" WHERE 1"+conditions+order+d.pick(" LIMIT 40¦ LIMIT 40¦ LIMIT 3 OFFSET 2¦ LIMIT 0¦ LIMIT 1 OFFSET -1"))
	}
	for _, arguments := range []string{"-6, 9", "9, -6, -1", "-6, 9, 4", "9, -6, -4"} {
		for operator := range strings.FieldsSeq("= > >= < <=") {
			c.Queries = append(c.Queries, "WITH v(x) AS (VALUES (2), (-3), (2.5), (-2.5), (1.0), ('3.5'), ('x'), (1e30), (-1e999)) "+
				"SELECT x, (SELECT group_concat(value) FROM generate_series("+arguments+") WHERE value "+operator+" x) FROM v")
		}
	}
	c.Queries = slices.Concat(c.Queries, []string{
		"SELECT value FROM generate_series WHERE start IN (1, 5) AND stop = 7", "SELECT value FROM generate_series(1, 9) WHERE value IN (3, 1, 20)",
		"SELECT a.value, b.value FROM generate_series(1, 3) a, generate_series(1, 4, 2) b", "SELECT value FROM generate_series(1, 9) WHERE step > 1",
		"SELECT value FROM generate_series(1, 1e15) LIMIT 2 OFFSET 1e14", "SELECT value FROM generate_series(1, 2, 3, 4)",
		"SELECT value, count(city) FROM generate_series(0, 9) LEFT JOIN visits ON seconds = value GROUP BY value",
	})
	sqlCompare(t, []sqlCase{c}, "some rows", "refused")
}
