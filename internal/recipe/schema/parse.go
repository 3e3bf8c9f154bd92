package schema

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/textfile"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Parse reads CREATE TABLE statements, by running them in an empty database. It
// passes over what else `sqlite3 .schema` prints of a table. Errors name the file and the line.
func Parse(file, content string) (tables []Table, err error) {
	if len(content) > MaxBytes {
		return nil, hint.At(file, 0, fmt.Sprintf("the schema is over the limit of %d bytes", MaxBytes), "")
	}
	sql, fault := textfile.Syntax{Comment: "--"}.Decode([]byte(content))
	if fault != nil {
		return nil, hint.At(file, fault.Line, fault.Message, fault.Hint)
	}
	defer sqlitex.Recover(&err)
	conn, err := sqlite3.Open(":memory:")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, sqlitex.Close(conn)) }()

	for rest := skipComments(sql); rest != ""; {
		name, tail, err := createNext(conn, rest)
		if err == nil && name != "" && Index(Names(tables), name) < 0 {
			var t Table
			t, err = describe(conn, name)
			if tables = append(tables, t); len(tables) > MaxTables {
				err = fmt.Errorf("there are more than %d tables", MaxTables)
			}
		}
		if err != nil {
			at := sqlitex.Offset(err, sql)
			if at < 0 {
				at = len(sql) - len(rest)
			}
			return nil, hint.At(file, textfile.LineAt(sql, at), sqlitex.Message(err),
				"write each table as `CREATE TABLE visits (city TEXT, seconds INTEGER);`")
		}
		rest = skipComments(tail)
	}
	return tables, nil
}

var errNotCreate = errors.New("a schema holds only plain CREATE TABLE statements")

// dumpNoise is what SQLite's shell puts around the tables of a database.
var dumpNoise = regexp.MustCompile(`(?i)^(BEGIN( TRANSACTION)?|COMMIT|PRAGMA foreign_keys ?= ?\w+|CREATE TABLE sqlite_(sequence|stat\d)\([a-z,]*\));`)

// createNext runs the first statement of sql and returns its table's name, or "" if it makes no table.
func createNext(conn *sqlite3.Conn, sql string) (name, tail string, err error) {
	if noise := dumpNoise.FindString(sql); noise != "" {
		return "", sql[len(noise):], nil
	}
	var index bool
	err = conn.SetAuthorizer(func(action sqlite3.AuthorizerActionCode, subject, _, _, _ string) sqlite3.AuthorizerReturnCode {
		switch {
		case action == sqlite3.AUTH_CREATE_TABLE && name == "":
			name = subject
		case action == sqlite3.AUTH_CREATE_INDEX && name == "":
			index = true
		case action == sqlite3.AUTH_SELECT:
			return sqlite3.AUTH_DENY
		case name == "" && !index && (action != sqlite3.AUTH_INSERT || subject != "sqlite_master"):
			return sqlite3.AUTH_DENY
		}
		return sqlite3.AUTH_OK
	})
	if err != nil {
		return "", "", err
	}
	stmt, tail, err := conn.Prepare(sql)
	switch {
	case errors.Is(err, sqlite3.AUTH), err == nil && name == "" && !index:
		return "", "", errNotCreate
	case err != nil:
		return "", "", err
	case index:
		// An index changes no result, so it is checked and not made.
		return "", tail, stmt.Close()
	}
	return name, tail, errors.Join(stmt.Exec(), stmt.Close(), conn.SetAuthorizer(nil))
}

// textElsewhere are the text types of other databases. SQLite would make them NUMERIC, and turn 007 into 7.
var textElsewhere = regexp.MustCompile(`(?i)^(STRING|UUID|JSONB?)\b`)

func describe(conn *sqlite3.Conn, name string) (Table, error) {
	t := Table{Name: name}
	// Every primary key has an index, except the kind that SQLite numbers itself.
	const columns = `SELECT name, type, hidden, dflt_value, pk AND NOT EXISTS (SELECT 1 FROM pragma_index_list(?1) WHERE origin = 'pk')
		FROM pragma_table_xinfo(?1)`
	err := sqlitex.Each(conn, columns, []value.Value{value.Text(name)}, func(row []value.Value) error {
		column := Column{Name: row[0].Bytes(), Type: Affinity(row[1].Bytes()), AutoID: row[4].Int() != 0}
		if !column.AutoID {
			column.Default = expression(row[3].Bytes())
		}
		if textElsewhere.MatchString(row[1].Bytes()) {
			column.Type = Text
		}
		_, collation, _, _, _, err := conn.TableColumnMetadata("main", name, column.Name)
		switch {
		case err != nil:
			return err
		case len(column.Name) > MaxNameBytes || len(name) > MaxNameBytes:
			return fmt.Errorf("a name is longer than %d bytes", MaxNameBytes)
		case strings.HasPrefix(column.Name, "\u00a0") || strings.Contains(column.Name, "\u00a0") && row[1].Bytes() == "":
			// To SQLite it is a letter, so it joins a name to its indentation or its type.
			return fmt.Errorf("the column %.40q has a no-break space in its name; type a plain space there", column.Name)
		case row[2].Int() != 0:
			return fmt.Errorf("column %q is generated; compute it in the query", column.Name)
		case !strings.EqualFold(collation, "BINARY"):
			return fmt.Errorf("column %q has a collation, but keys are compared byte by byte; use lower() in the query", column.Name)
		}
		t.Columns = append(t.Columns, column)
		return nil
	})
	if err == nil && len(t.Columns) == 0 {
		err = errNotCreate
	}
	return t, err
}

// skipComments returns sql from the first word of its first statement.
func skipComments(sql string) string {
	for {
		switch sql = strings.TrimLeft(sql, " \t\f\n;"); {
		case strings.HasPrefix(sql, "--"):
			_, sql, _ = strings.Cut(sql, "\n")
		case strings.HasPrefix(sql, "/*"):
			_, sql, _ = strings.Cut(sql, "*/")
		default:
			return sql
		}
	}
}
