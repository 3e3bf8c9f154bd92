package query

import (
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// A selected is what seems to make one column of a result. It serves for advice and first guesses only.
type selected struct {
	// expression lacks the name that AS gives.
	expression sqltoken.Tokens
	// named says that the SQL gives it a name, or that it is a table's column.
	named bool
}

func (s selected) text(sql string) string {
	return sqltoken.OneLine(sql[s.expression[0].Start:s.expression[len(s.expression)-1].End])
}

// selectList cuts the outer SELECT at its commas. It returns nil unless that agrees with the columns that SQLite found.
func selectList(tokens sqltoken.Tokens, columns []sandbox.Column) (items []selected) {
	start := slices.IndexFunc(tokens, func(t sqltoken.Token) bool { return t.Depth == 0 && t.Is("select") }) + 1
	if start == 0 {
		return nil
	}
	if tokens.At(start).Is("distinct", "all") {
		start++
	}
	for i := start; i <= len(tokens); i++ {
		t := tokens.At(i)
		ends := i == len(tokens) || t.Is("from", "where", "group", "having", "union", "except", "intersect", "order", "limit", ";") && !tokens.At(i-1).Is("distinct")
		if t.Depth > 0 || !ends && !t.Is(",") {
			continue
		}
		if i == start || len(items) == len(columns) || tokens[i-1].Is("*") {
			return nil
		}
		item := selected{expression: tokens[start:i]}
		if last := tokens[i-1]; last.Kind != sqltoken.Number && schema.SameName(last.Text, columns[len(items)].Name) {
			switch before := tokens.At(i - 2); {
			case before.Is("as"):
				item.expression = tokens[start : i-2]
			case i-start > 1 && !before.Is("."):
				item.expression = tokens[start : i-1]
			}
			item.named = true
		}
		if items, start = append(items, item), i+1; ends {
			break
		}
	}
	if len(items) != len(columns) {
		return nil
	}
	return items
}
