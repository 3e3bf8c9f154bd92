package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/schema"
	"github.com/pawpaw-fa/pawpaw/internal/value"
)

// quote is standard SQL, so it serves for both databases.
func quote(name string) string { return sqlite3.QuoteIdentifier(name) }

func (t *txn) createOutput(table string, columns []schema.Column) error {
	var exists bool
	if err := t.row(t.dialect.tableExists, table).Scan(&exists); err != nil {
		return err
	} else if exists {
		return ErrTableTaken
	}
	definitions := make([]string, len(columns))
	for i, c := range columns {
		definitions[i] = strings.TrimSpace(quote(c.Name) + " " + t.dialect.outputTypes[c.Type])
	}
	_, err := t.verbatim(fmt.Sprintf("CREATE TABLE %s (%s)", quote(table), strings.Join(definitions, ", ")))
	return err
}

func (t *txn) addOutput(table string, rows [][]value.Value) error {
	const valuesPerStatement = 1000
	if len(rows) == 0 {
		return nil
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
	switch number, _ := v.Number(); {
	case v.IsNull():
		return nil
	case t.dialect == postgres:
		return storable(v.String()) // it reads text as the column's type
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
