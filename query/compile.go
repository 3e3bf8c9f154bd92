package query

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Compile checks the query against the CREATE TABLE statements of the devices'
// tables, and returns a serialised pawpaw.plan.v1.Plan. Each call gives the plan
// a new random id. The server sets the window when it starts a run.
func (q *Query) Compile(createTables string) ([]byte, error) {
	tables, err := schema.Parse("schema", createTables)
	if err != nil {
		return nil, err
	}
	box := sandbox.New(tables, sandbox.Limits{})
	defer box.Close()
	columns, err := box.Describe(context.Background(), q.recipe.GetSql())
	if err != nil {
		return nil, q.sqlError(err, tables)
	}

	recipe := proto.CloneOf(q.recipe)
	recipe.QueryId = make([]byte, 16)
	rand.Read(recipe.QueryId)
	if err := q.bindColumns(recipe, columns); err != nil {
		return nil, err
	}
	codec, err := q.newCodec(recipe)
	if err != nil {
		return nil, q.place(err)
	}

	names := result.TableColumns(codec, q.Schedule.Repeat)
	seen := map[string]bool{}
	for _, name := range names {
		if seen[schema.Fold(name)] {
			return nil, q.doc.errorAt("query.dimensionCols", fmt.Sprintf("the result would have two columns named %q", name), "give the SQL's column another name with AS")
		}
		seen[schema.Fold(name)] = true
	}
	if len(names) > result.MaxColumns {
		return nil, q.doc.errorAt("query.metricCols", fmt.Sprintf("the result would have more than %d columns", result.MaxColumns), "ask for fewer metrics or quantiles")
	}
	if err := q.checkAlerts(codec); err != nil {
		return nil, err
	}
	return codec.Plan.Bytes, nil
}

// place gives a fault of the recipe its line.
func (q *Query) place(err error) error {
	if refusal, ok := errors.AsType[*metric.Refusal](err); ok {
		return q.doc.errorAt(refusal.Field, refusal.Message, refusal.Hint)
	}
	return q.doc.errorAt("query", err.Error(), "")
}

func (q *Query) sqlError(err error, tables []schema.Table) error {
	e := &Error{File: q.doc.file, Line: q.sql.line, Message: "onDeviceQuery: " + err.Error(), Hint: sqlHint(err, tables)}
	if fault, ok := errors.AsType[*sandbox.Error](err); ok && fault.Offset >= 0 {
		e.Line = q.sql.lineOf(fault.Offset)
	}
	if name, ok := strings.CutPrefix(err.Error(), "no such table: "); ok {
		if at := strings.Index(q.recipe.GetSql(), name); at >= 0 {
			e.Line = q.sql.lineOf(at)
		}
	}
	return e
}

func sqlHint(err error, tables []schema.Table) string {
	if name, ok := strings.CutPrefix(err.Error(), "no such table: "); ok {
		return cmp.Or(hint.Nearest(name, schema.Names(tables)), "no table is known yet; register the devices' tables with `pawpaw schema apply`")
	}
	if name, ok := strings.CutPrefix(err.Error(), "no such column: "); ok && len(tables) > 0 {
		var known []string
		for _, t := range tables {
			known = append(known, t.ColumnNames()...)
		}
		slices.Sort(known)
		name, _, _ = strings.Cut(name, " - ") // SQLite's own advice on quotes
		return hint.Nearest(name[strings.LastIndex(name, ".")+1:], slices.Compact(known))
	}
	return "devices run one SELECT, in SQLite's dialect"
}

// bindColumns finds each dimension and metric in the SQL's result, and types the domain's values.
func (q *Query) bindColumns(recipe *recipev1.Recipe, columns []sandbox.Column) error {
	for _, d := range recipe.GetDimensions() {
		column, err := q.find("query.dimensionCols", d.GetColumn(), columns)
		if err != nil {
			return err
		}
		if list, ok := q.domains[d.GetColumn()]; ok {
			for _, item := range list.list() {
				d.Values = append(d.Values, domainValue(item, column.Type).Proto())
			}
		}
	}
	for _, m := range recipe.GetMetrics() {
		kind := metric.Name(m.GetAggregation())
		for _, name := range []string{m.GetColumn(), m.GetDenominator()} {
			if name == "" {
				continue
			}
			column, err := q.find("query.metricCols."+kind, name, columns)
			if err != nil {
				return err
			}
			if column.Type == schema.Text && metric.ReadsNumbers(m.GetAggregation()) {
				return q.doc.errorAt("query.metricCols."+kind, fmt.Sprintf("%s needs numbers, but column %q is text", kind, name),
					fmt.Sprintf("select `CAST(%[1]s AS REAL) AS %[1]s`, and leave out the rows that are not numbers", name))
			}
		}
	}
	return nil
}

func (q *Query) find(field, name string, columns []sandbox.Column) (sandbox.Column, error) {
	names := sandbox.Names(columns)
	i := schema.Index(names, name)
	switch {
	case i < 0:
		return sandbox.Column{}, q.doc.errorAt(field, fmt.Sprintf("the SQL returns no column %.80q", name), hint.Nearest(name, names))
	case schema.Index(names[i+1:], name) >= 0:
		return sandbox.Column{}, q.doc.errorAt(field, fmt.Sprintf("the SQL returns two columns named %q", name), "give one of them another name with AS")
	}
	return columns[i], nil
}

// domainValue keeps a value as the text that was written, unless it is plainly a number.
func domainValue(n node, column schema.Type) value.Value {
	if n.absent() {
		return value.Value{}
	}
	text := n.text()
	numeric := column == schema.Integer || column == schema.Real || column == schema.Numeric
	if column == schema.Text || n.quoted() && !numeric {
		return value.Text(text)
	}
	if v, ok := value.ParseNumber(text); ok {
		return v
	}
	// SQLite's TRUE and FALSE are 1 and 0.
	if truth := slices.Index([]string{"false", "true"}, strings.ToLower(text)); truth >= 0 && !n.quoted() {
		return value.Int(int64(truth))
	}
	return value.Text(text)
}
