package tabular

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/util/ioutil"
	"github.com/ncruces/go-sqlite3/vfs/readervfs"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const sqliteMagic = "SQLite format 3\x00"

func (t *Table) readSQLite(content []byte) {
	// These two bytes of the header say that there may be a log, which SQLite would look for.
	if len(content) > 19 && content[18] == 2 {
		if content[18], content[19] = 1, 1; !t.settings.noLog {
			t.warn(0, "the database keeps a write-ahead log; rows that were still in its -wal file are not here")
		}
	}
	name := rand.Text()
	readervfs.Create(name, ioutil.NewSizeReaderAt(bytes.NewReader(content)))
	defer readervfs.Delete(name)
	t.readDatabase("file:" + name + "?vfs=reader")
}

// readDatabase reads stored rows only. Views, virtual tables and computed columns
// would run the file's own SQL, which need never end.
func (t *Table) readDatabase(uri string) {
	const memory = 32 << 20
	t.damage = t.fault(0, "the database is damaged, or its schema is too large", "copy the table into a database of its own")
	conn, err := sqlite3.OpenContext(sqlite3.WithMaxMemory(context.Background(), memory), uri)
	t.check(err)
	defer func() { _ = sqlitex.Close(conn) }() // nothing was written
	conn.Limit(sqlite3.LIMIT_LENGTH, MaxRowBytes)
	t.check(conn.Exec("PRAGMA busy_timeout = 5000; PRAGMA trusted_schema = off; PRAGMA cell_size_check = on"))
	var tables, selected []string
	const stored = `SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0 AND sql LIKE 'CREATE TABLE%'
		AND name NOT LIKE 'sqlite\_%' ESCAPE '\' AND name NOT IN ('android_metadata', 'room_master_table') LIMIT 10000`
	t.check(sqlitex.Each(conn, stored, nil, func(row []value.Value) error {
		tables = append(tables, row[0].Bytes())
		return nil
	}))
	table := tables[t.choose("table", tables)]
	const columns, computed = "SELECT name, hidden FROM pragma_table_xinfo(?)", 2
	t.check(sqlitex.Each(conn, columns, []value.Value{value.Text(table)}, func(row []value.Value) error {
		if name := row[0].Bytes(); row[1].Int() == computed {
			t.warn(0, "column %.40q is computed, not stored, so it is left out", name)
		} else {
			selected = append(selected, sqlite3.QuoteIdentifier(name))
			t.addColumn(0, name)
		}
		return nil
	}))
	cells := make([]cell, len(selected))
	all := fmt.Sprintf("SELECT %s FROM %s NOT INDEXED", strings.Join(selected, ", "), sqlite3.QuoteIdentifier(table))
	t.check(sqlitex.Each(conn, all, nil, func(row []value.Value) error {
		for i, v := range row {
			cells[i] = valueCell(v)
		}
		t.addRow(t.Len()+1, cells)
		return nil
	}))
}

func valueCell(v value.Value) cell {
	switch x, _ := v.Number(); v.Kind() {
	case value.KindInt:
		return cell{v.String(), number}
	case value.KindReal:
		return realCell(x, 64)
	}
	return cell{v.Bytes(), [...]kind{value.KindNull: null, value.KindText: text, value.KindBlob: blob}[v.Kind()]}
}

func truthCell(yes bool) cell { return cell{strconv.FormatBool(yes), truth} }

// realCell spells a float so that it reads back as one.
func realCell(x float64, bits int) cell {
	if value.Real(x).IsNull() {
		return cell{}
	}
	s := strconv.FormatFloat(x, 'g', -1, bits)
	if x > -1e15 && x < 1e15 && (x >= 1 || x <= -1) {
		s = strconv.FormatFloat(x, 'f', -1, bits)
	}
	if !strings.ContainsAny(s, ".e") {
		s += ".0"
	}
	return cell{s, number}
}

// choose picks one of a file's sheets or tables: the one asked for, the only one, or the one with the table's name.
func (t *Table) choose(what string, names []string) int {
	want := t.settings.Sheet
	at := find(names, cmp.Or(want, t.settings.Table))
	switch {
	case at >= 0:
	case len(names) == 0:
		t.stop(0, "the file has no "+what+" with rows of its own", "")
	case want != "":
		t.stop(0, fmt.Sprintf("there is no %s %.40q for --sheet", what, want), hint.Nearest(want, names))
	case len(names) > 1:
		t.stop(0, fmt.Sprintf("the file has %d %ss", len(names), what), fmt.Sprintf("choose one with --sheet: %.300s", strings.Join(names, ", ")))
	}
	return max(at, 0)
}
