package js

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/examples"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

func (d sqlDice) schema() string {
	name := func() string {
		return d.pick("ID¦city¦x1¦a$b¦città¦key¦action¦strict¦generated¦\"a b\"¦\"q\"\"; --\"¦[default]¦`a``b`¦'primary'¦😀¦É¦é¦a\u00a0b")
	}
	column := func() string {
		return name() + " " + d.pick("¦INTEGER¦INTEGER¦integer¦INT¦INTEGER(5)¦\"INTEGER\"¦[text]¦TEXT¦VARCHAR(9)¦DECIMAL(10, -2)¦DOUBLE PRECISION¦UNSIGNED BIG INT¦FLOATING POINT¦"+
			"BLOB¦ANY¦DATE¦STRING¦uuid¦JSONB¦JSONS¦REAL /* int */ X") + d.list(d.IntN(3), "", func() string {
			return " " + d.pick("PRIMARY KEY¦PRIMARY KEY DESC¦primary key asc on conflict ignore¦NOT NULL¦NULL¦UNIQUE¦CONSTRAINT c CHECK (CAST(1 AS TEXT) IN (',', ')'))¦"+
				"COLLATE BINARY¦COLLATE \"binary\"¦REFERENCES o (a) ON DELETE SET DEFAULT¦REFERENCES o ON UPDATE SET NULL NOT DEFERRABLE¦"+
				strings.Repeat("DEFAULT "+d.pick("1¦-1.5e-3¦+ 2¦.5¦0x1e¦1_000¦''¦'it''s -- (so)'¦x'00'¦NULL¦( null )¦TRUE¦false¦current_date¦word¦été¦\"two \"\"words\"\"\"¦"+
					"[a b]¦`a`¦-'x'¦-NULL¦(1 + 2)¦((1))¦('a')¦(1 -- one\n)¦(/* two */ 2 /* b */)¦( strftime('%s', 'now') )¦('a\nb')")+"¦", 5)+"DEFAULT(0)")
		})
	}
	table := func() string {
		return d.pick("CREATE TABLE ¦create table if not exists ¦CREATE /* ; */ TABLE main.") + name() + d.pick("(¦ (\n\t") + d.list(1+d.IntN(3), d.pick(",¦, -- it's (\n"), column) +
			d.pick("¦¦¦¦¦¦¦¦¦¦, id INTEGER, PRIMARY KEY (id)¦, id integer, CONSTRAINT k PRIMARY KEY ('ID' DESC)¦, id INTEGER, n, PRIMARY KEY (id, n)¦"+
				", id INTEGER, CHECK (1) PRIMARY KEY ((id) COLLATE NOCASE)¦, n, FOREIGN KEY (n) REFERENCES o") +
			")" + d.pick("¦¦¦¦¦¦¦¦¦¦¦¦¦¦¦¦ STRICT¦ WITHOUT ROWID¦ without rowid, strict")
	}
	sql := d.pick("¦¦\ufeff¦-- tables\n¦PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\n") + d.list(1+d.IntN(2), ";\n", table) +
		d.pick("¦;¦;;\n/* open¦ -- end¦;\nCREATE TABLE sqlite_sequence(name,seq);\nCOMMIT;¦;CREATE TABLE z (a);CREATE UNIQUE INDEX i ON z (a) WHERE a > ';'")
	if d.IntN(20) == 0 {
		sql = "```sql\n" + sql + "\n```\n"
	}
	return strings.ReplaceAll(sql, "\n", d.pick("\n¦\r\n¦\r"))
}

var schemaPiece = regexp.MustCompile(`\w+|[^\w]`)

// mutate drops, doubles or adds one word or mark.
func (d sqlDice) mutate(sql string) string {
	// What SQLite's shell prints is left alone: Go takes it only as it is printed.
	start := strings.Index(strings.ToLower(sql), "create")
	head, sql := sql[:start], sql[start:]
	sql, end, _ := strings.Cut(sql, "CREATE TABLE sqlite_")
	if end != "" {
		end = "CREATE TABLE sqlite_" + end
	}
	pieces := schemaPiece.FindAllString(sql, -1)
	at := d.IntN(len(pieces))
	pieces[at] = d.pick("¦¦" + pieces[at] + " " + pieces[at] + "¦" + pieces[at] + d.pick(",¦(¦)¦;¦'¦\"¦ AS (1)¦ COLLATE NOCASE¦ TEMP¦ order¦\u00a0¦--"))
	return head + strings.Join(pieces, "") + end
}

// schemaUnchecked matches the faults that only SQLite finds. They are in parts that a device does not use.
var schemaUnchecked = regexp.MustCompile(`syntax error|unrecognized token|incomplete input|no such |unknown |primary key|PRIMARY KEY|datatype|not constant|foreign key|prohibited|row value|ON CONFLICT`)

func TestSchemasReadAlike(t *testing.T) {
	sdk(t)
	many := func(n int, format string) string {
		var b strings.Builder
		for i := range n {
			fmt.Fprintf(&b, format, i)
		}
		return b.String()
	}
	cases := []string{"", strings.Repeat(" ", schema.MaxBytes), strings.Repeat(" ", schema.MaxBytes+1)}
	for over := range 2 {
		cases = append(cases, many(schema.MaxTables+over, "CREATE TABLE t%d (x);"), "CREATE TABLE t ("+many(schema.MaxColumns-1+over, "c%d, ")+"x)",
			"CREATE TABLE t ("+strings.Repeat("é", schema.MaxNameBytes/2+over)+")")
	}
	for _, e := range examples.All() {
		cases = append(cases, e.Schema)
	}
	d := newSQLDice(7)
	for range 1000 {
		sql := d.schema()
		cases = append(cases, sql, d.mutate(sql))
	}
	type answer struct {
		Tables []schema.Table
		Error  string
	}
	var accepted, refused, unchecked, wrong int
	for i, got := range ask[answer](t, "schema", cases) {
		want, err := schema.Parse("", cases[i])
		same := func(a, b schema.Table) bool { return a.Name == b.Name && slices.Equal(a.Columns, b.Columns) }
		switch {
		case err == nil && got.Error == "" && slices.EqualFunc(got.Tables, want, same):
			accepted++
		case err != nil && got.Error != "":
			refused++
		case err != nil && schemaUnchecked.MatchString(err.Error()):
			unchecked++
		default:
			if wrong++; wrong <= 30 {
				t.Errorf("%.400q\n got %.400v\nwant %.400v, %v", cases[i], fmt.Sprint(got), fmt.Sprint(want), err)
			}
		}
	}
	if t.Logf("%d accepted, %d refused, %d refused only by Go", accepted, refused, unchecked); accepted < 500 || refused < 500 {
		t.Error("too few schemas reached a verdict")
	}
}
