package schema

import (
	"regexp"
	"strings"

	"github.com/ncruces/go-sqlite3"
)

var (
	bareWord   = regexp.MustCompile(`^[A-Za-z_[:^ascii:]][\w$[:^ascii:]]*$`)
	keyword    = regexp.MustCompile(`(?i)^(TRUE|FALSE|CURRENT_(DATE|TIME|TIMESTAMP))$`)
	quotedWord = regexp.MustCompile("^(\"([^\"]|\"\")*\"|`([^`]|``)*`|\\[[^\\]]*\\])$")
)

// expression returns what follows DEFAULT as an expression, or "" for NULL. There alone, SQLite takes a name to be a string.
func expression(written string) string {
	switch {
	case strings.EqualFold(written, "NULL"):
		return ""
	case quotedWord.MatchString(written):
		mark, word := written[:1], written[1:len(written)-1]
		if mark != "[" {
			word = strings.ReplaceAll(word, mark+mark, mark)
		}
		return sqlite3.Quote(word)
	case bareWord.MatchString(written) && !keyword.MatchString(written):
		return sqlite3.Quote(written)
	default:
		return written
	}
}

// definition returns the column's part of CREATE TABLE.
func (c Column) definition() string {
	sql := sqlite3.QuoteIdentifier(c.Name) + " " + string(c.Type)
	switch {
	case c.AutoID:
		return sql + " PRIMARY KEY"
	case strings.Contains(c.Default, "--"):
		return sql + " DEFAULT (" + c.Default + "\n)" // it may end in a comment
	case c.Default != "":
		return sql + " DEFAULT (" + c.Default + ")"
	default:
		return sql
	}
}

// Bare returns t with only the names and types of its columns.
func (t Table) Bare() Table {
	bare := Table{Name: t.Name, Columns: make([]Column, len(t.Columns))}
	for i, c := range t.Columns {
		bare.Columns[i] = Column{Name: c.Name, Type: c.Type}
	}
	return bare
}
