package probe

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

var (
	missingTable  = regexp.MustCompile(`(?s)^no such table: (?:main\.)?(.+)$`)
	missingColumn = regexp.MustCompile(`(?s)^no such column: (?:"(.+)" - should.*|(?:.*\.)?(.+))$|^cannot join using column (.+) - column not present`)
)

// placeholder is the column of a table of which none is known, since SQLite wants one.
const placeholder = "pawpaw_unknown"

// GuessTables returns tables that some SQL compiles against, by adding whatever SQLite says is missing.
// Their columns have no types. A fault in the SQL is a *sandbox.Error.
func GuessTables(ctx context.Context, sql string) (tables []schema.Table, err error) {
	const mostNames = 100
	columns, fault := describe(ctx, sql, nil)
	for range mostNames {
		if fault == nil {
			break
		}
		better := false
		for _, candidate := range additions(tables, fault.Error()) {
			// Another complaint means that this one is met.
			if columns, err = describe(ctx, sql, candidate); err == nil || err.Error() != fault.Error() && !strings.HasPrefix(err.Error(), "ambiguous") {
				tables, fault, better = candidate, err, true
				break
			}
		}
		if !better {
			break
		}
	}
	if fault == nil && slices.Contains(sandbox.Names(columns), placeholder) {
		return nil, ErrStar
	}
	return tables, fault
}

// ErrStar is for SQL whose columns only a schema can tell.
var ErrStar = errors.New("the SQL selects *")

func describe(ctx context.Context, sql string, tables []schema.Table) ([]sandbox.Column, error) {
	box := sandbox.New(tables, sandbox.Limits{})
	defer box.Close()
	return box.Describe(ctx, sql)
}

// additions returns the schemas that might answer a complaint: a column may be of any one table, or of all.
func additions(tables []schema.Table, complaint string) (candidates [][]schema.Table) {
	if m := missingTable.FindStringSubmatch(complaint); m != nil {
		return append(candidates, append(slices.Clone(tables), schema.Table{Name: m[1], Columns: []schema.Column{{Name: placeholder, Type: schema.Blob}}}))
	}
	m := missingColumn.FindStringSubmatch(complaint)
	if m == nil {
		return nil
	}
	column, everywhere := schema.Column{Name: m[1] + m[2] + m[3], Type: schema.Blob}, slices.Clone(tables)
	for i, t := range tables {
		if schema.Index(t.ColumnNames(), column.Name) < 0 {
			one := slices.Clone(tables)
			one[i].Columns = append(slices.Clone(t.Columns), column)
			candidates, everywhere[i] = append(candidates, one), one[i]
		}
	}
	return append(candidates, everywhere)
}

// IsSelect reports whether some text starts as a SELECT does.
func IsSelect(text string) bool {
	const enough = 4096
	tokens := sqltoken.Cut(text[:min(len(text), enough)])
	return tokens.At(0).Is("select", "with") && !tokens.At(1).Is(":")
}
