package store

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Timestamp is the type of an output column that holds times in RFC 3339.
const Timestamp schema.Type = "TIMESTAMP"

// ErrUnstorable says that the database could not hold a query's results.
var ErrUnstorable = errors.New("PostgreSQL cannot hold the results")

// quote is standard SQL, so it serves for both databases.
func quote(name string) string { return sqlite3.QuoteIdentifier(name) }

func (t *txn) createOutput(table string, columns []schema.Column) error {
	var exists bool
	if err := t.row(t.dialect.tableExists, table).Scan(&exists); err != nil {
		return err
	} else if exists {
		return ErrTableTaken
	}
	if t.dialect == postgres {
		if err := t.checkOutput(columns); err != nil {
			return err
		}
	}
	definitions := make([]string, len(columns))
	for i, c := range columns {
		definitions[i] = strings.TrimSpace(quote(c.Name) + " " + t.dialect.outputTypes[c.Type])
	}
	_, err := t.verbatim(fmt.Sprintf("CREATE TABLE %s (%s)", quote(table), strings.Join(definitions, ", ")))
	switch codeOf(err) {
	case "42P07", "23505": // another node has just made it
		return ErrTableTaken
	case "42710":
		return hint.With(fmt.Errorf("%w: the database has a type named %q, and a table cannot share its name", ErrUnstorable, table),
			"set `output: {table: ...}` to another name")
	case "54011":
		return hint.With(fmt.Errorf("%w: they have %d columns, which is more than a table may", ErrUnstorable, len(columns)), "split the metrics over several queries")
	case noPrivilege:
		return hint.With(fmt.Errorf("%w: the server's role may not create the table %q", ErrUnstorable, table),
			"ask the operator to GRANT CREATE on the schema of Pawpaw's tables to that role")
	}
	return err
}

// ownOutput returns a query's output table, unless it has none or that has gone. Its user may have
// dropped or renamed it, and a table of that name may then be a later query's.
func (t *txn) ownOutput(query string) (table string, err error) {
	var reused, exists bool
	err = t.row(`SELECT output_table, EXISTS (SELECT 1 FROM pawpaw_queries later
			WHERE lower(later.output_table) = lower(q.output_table) AND later.submitted >= q.submitted AND later.name <> q.name)
		FROM pawpaw_queries q WHERE name = ?1`, query).Scan(&table, &reused)
	if err != nil || table == "" || reused {
		return "", err
	}
	if err := t.row(t.dialect.tableExists, table).Scan(&exists); err != nil || !exists {
		return "", err
	}
	return table, nil
}

// checkOutput refuses now what would otherwise cut a name short, or fail at a release.
func (t *txn) checkOutput(columns []schema.Column) error {
	const longestName = 63
	for _, c := range columns {
		if len(c.Name) > longestName || slices.Contains([]string{"tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"}, c.Name) {
			return hint.With(fmt.Errorf("%w: the column name %q is reserved, or has more than %d bytes", ErrUnstorable, c.Name, longestName),
				"give the SQL's column another name with AS")
		}
	}
	var encoding string
	if err := t.row(`SELECT current_setting('server_encoding')`).Scan(&encoding); err != nil {
		return err
	}
	if encoding != "UTF8" && encoding != "SQL_ASCII" {
		return hint.With(fmt.Errorf("%w: the database's encoding is %s, and keys can be any text", ErrUnstorable, encoding), "create the database with ENCODING 'UTF8'")
	}
	return nil
}

func (t *txn) addOutput(table string, rows [][]value.Value) error {
	const valuesPerStatement = 1000
	if len(rows) == 0 {
		return nil
	}
	if err := t.dropInfinities(rows); err != nil {
		return err
	}
	var insert string
	var args []any
	for batch := range slices.Chunk(rows, max(1, valuesPerStatement/len(rows[0]))) {
		if len(args) != len(batch)*len(rows[0]) {
			insert = t.insertStatement(table, len(batch), len(rows[0]))
		}
		args = args[:0]
		for _, row := range batch {
			for _, v := range row {
				args = append(args, t.driverValue(v))
			}
		}
		if _, err := t.verbatim(insert, args...); err != nil {
			return err
		}
	}
	return nil
}

// dropInfinities makes the open ends of intervals NULL before PostgreSQL 14, whose NUMERIC would fail the release.
func (t *txn) dropInfinities(rows [][]value.Value) error {
	infinite := func(v value.Value) bool { x, _ := v.Number(); return math.IsInf(x, 0) }
	if t.dialect != postgres || !slices.ContainsFunc(rows, func(row []value.Value) bool { return slices.ContainsFunc(row, infinite) }) {
		return nil
	}
	var old bool
	if err := t.row(`SELECT CAST(current_setting('server_version_num') AS INTEGER) < 140000`).Scan(&old); err != nil || !old {
		return err
	}
	for _, row := range rows {
		for i, v := range row {
			if infinite(v) {
				row[i] = value.Value{}
			}
		}
	}
	return nil
}

func (t *txn) insertStatement(table string, rows, columns int) string {
	tuples, marks := make([]string, rows), make([]string, columns)
	for r := range tuples {
		for c := range marks {
			marks[c] = fmt.Sprint(t.dialect.parameter, r*columns+c+1)
		}
		tuples[r] = "(" + strings.Join(marks, ", ") + ")"
	}
	return fmt.Sprintf("INSERT INTO %s VALUES %s", quote(table), strings.Join(tuples, ", "))
}

func (t *txn) driverValue(v value.Value) any {
	// PostgreSQL refuses such text, and SQLite's clients cut it at the NUL. As a blob it stays whole, and apart from other keys.
	if v.Kind() == value.KindText && (strings.Contains(v.Bytes(), "\x00") || !utf8.ValidString(v.Bytes())) {
		v = value.Blob([]byte(v.Bytes()))
	}
	switch number, _ := v.Number(); {
	case v.IsNull():
		return nil
	case t.dialect == postgres:
		return v.String() // it reads text as the column's type
	case v.Kind() == value.KindInt:
		return v.Int()
	case v.Kind() == value.KindReal:
		return number
	case v.Kind() == value.KindText:
		return v.Bytes()
	default:
		return []byte(v.Bytes())
	}
}
