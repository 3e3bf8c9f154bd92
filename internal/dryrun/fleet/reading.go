package fleet

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A reading is the files as one query reads them. What the query does with a column settles
// whether "90" is a number and 4.10 a version, and a column that it leaves alone cannot fail.
type reading struct {
	tables []schema.Table
	schema string
	// parts has an entry for each of the fleet's.
	parts    []typedPart
	warnings []string
}

type typedPart struct {
	*tabular.Rows
	uses []tabular.Use
	// tooLarge has the rows that a device would refuse.
	tooLarge map[int32]bool
}

func (p typedPart) used(column int) bool { return p.uses == nil || p.uses[column] != 0 }

// Compile compiles a query against the fleet's tables. The warnings tell of the columns that it reads.
func (f *Fleet) Compile(q *query.Query) (_ *metric.Codec, warnings []string, _ error) {
	compile := func(tables []schema.Table) (*metric.Codec, error) {
		compiled, err := q.Compile(schema.SQL(tables...))
		if err != nil {
			return nil, err
		}
		return metric.Open(compiled)
	}
	// A draft shows what the query does. It may sum a column that is text until that is known.
	draft, err := compile(f.Tables)
	if err != nil {
		untyped := slices.Clone(f.Tables)
		for i := f.declared; i < len(untyped); i++ {
			untyped[i].Columns = slices.Clone(untyped[i].Columns)
			for j := range untyped[i].Columns {
				untyped[i].Columns[j].Type = schema.Blob
			}
		}
		if draft, _ = compile(untyped); draft == nil {
			return nil, nil, err
		}
	}
	read, err := f.reading(context.Background(), draft.Recipe)
	if err != nil {
		return nil, nil, err
	}
	codec, err := compile(read.tables)
	if err != nil && read.warnings != nil {
		// They say why a column is text.
		err = fmt.Errorf("%w\nwarning: %s", err, strings.Join(read.warnings, "\nwarning: "))
	}
	return codec, slices.Clone(read.warnings), err
}

// Schema returns the tables, with the types that a query gives them.
func (f *Fleet) Schema(ctx context.Context, recipe *recipev1.Recipe) (string, error) {
	read, err := f.reading(ctx, recipe)
	if err != nil {
		return "", err
	}
	return read.schema, nil
}

func (f *Fleet) reading(ctx context.Context, recipe *recipev1.Recipe) (*reading, error) {
	key := recipe.GetName() + "\x00" + recipe.GetSql()
	for _, d := range recipe.GetDimensions() {
		key += "\x00" + d.GetColumn()
	}
	for _, m := range recipe.GetMetrics() {
		key += "\x00" + m.GetAggregation().String() + m.GetColumn() + "/" + m.GetDenominator()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if known := f.readings[key]; known != nil {
		return known, nil
	}
	u := usageOf(ctx, f.Tables, recipe)
	r := &reading{tables: slices.Clone(f.Tables)}
	for i := f.declared; i < len(r.tables); i++ {
		var warnings []string
		r.tables[i], warnings = tabular.Infer(r.tables[i].Name, u.uses[i], filesOf(f.inputs, r.tables[i].Name)...)
		r.warnings = append(r.warnings, warnings...)
	}
	for _, p := range f.parts {
		if err := r.add(p, u.uses[p.table], recipe.GetEligibility()); err != nil {
			return nil, err
		}
	}
	r.warnOfTests(f.parts, u)
	if r.schema = schema.SQL(r.tables...); ctx.Err() == nil {
		f.readings[key] = r
	}
	return r, ctx.Err()
}

func (r *reading) add(p *part, uses []tabular.Use, conditions []*recipev1.Condition) error {
	table := r.tables[p.table]
	rows, err := p.data.Match(table, uses)
	if err != nil {
		return err
	}
	for _, c := range conditions {
		if p.data.Find(c.GetAttribute()) >= 0 {
			if _, err := p.data.Field(c.GetAttribute(), "eligibility"); err != nil {
				return err
			}
		}
	}
	typed, values := typedPart{rows, uses, map[int32]bool{}}, make([]value.Value, len(table.Columns))
	room := sandbox.MaxValueBytes - sandbox.RowBytes(values)
	for _, row := range p.rows {
		if rows.Bytes(int(row)) > room {
			if rows.Read(int(row), values); record.CheckSize(table.Name, values) != nil {
				typed.tooLarge[row] = true
			}
		}
	}
	r.parts = append(r.parts, typed)
	r.warnings = slices.Concat(r.warnings, rows.Warnings,
		skipped(p.data.File, len(typed.tooLarge), fmt.Sprintf("are over the %d KiB that a device accepts", sandbox.MaxValueBytes>>10)))
	return nil
}

// warnOfTests names the columns that the SQL takes for another type than they have. SQLite says nothing of it.
func (r *reading) warnOfTests(parts []*part, u *usage) {
	warn := func(format string, args ...any) {
		if warning := fmt.Sprintf(format, args...); !slices.Contains(r.warnings, warning) {
			r.warnings = append(r.warnings, warning)
		}
	}
	for _, t := range u.tests {
		c := r.tables[t.table].Columns[t.column]
		some := func(has func(tabular.Typed) bool) bool {
			for i, p := range parts {
				if p.table == t.table && has(r.parts[i].Columns[t.column]) {
					return true
				}
			}
			return false
		}
		switch {
		case t.member != "":
			quoted := regexp.MustCompile(`"` + regexp.QuoteMeta(t.member) + `": ?"(-?[\d.]+|true|false)"`)
			if t.with != withText && some(func(c tabular.Typed) bool { return c.Matches(quoted) }) {
				warn("the SQL takes %.40q in column %q for a number, but the file has it in quotes, which makes it text; write CAST(... AS REAL) around it", t.member, c.Name)
			}
		case c.Type == schema.Text && t.with == withNumber:
			warn("the SQL compares column %q with a number, but the column is text, so 9 comes after 10; write CAST(%[1]s AS REAL), or put the number in quotes", c.Name)
		case c.Type == schema.Text && t.with == forTruth:
			warn("the SQL tests column %q for truth, but the column is text, and any word is false; compare it with a word in quotes", c.Name)
		case t.with != withText || c.Type == schema.Text || c.Type == schema.Blob:
		case some(tabular.Typed.Truths):
			warn("the SQL has the text %.40s, but TRUE and FALSE in %s are read as 1 and 0; write TRUE or FALSE without quotes", t.text, c.Name)
		case some(tabular.Typed.Numbers):
			warn("the SQL compares column %q with the text %.40s, but the column holds numbers, which come before any text", c.Name, t.text)
		}
	}
}

// readingWarnings returns those of all the queries so far.
func (f *Fleet) readingWarnings() (warnings []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(f.readings)) {
		for _, w := range f.readings[key].warnings {
			if !slices.Contains(warnings, w) {
				warnings = append(warnings, w)
			}
		}
	}
	return warnings
}
