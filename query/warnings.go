package query

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query/internal/probe"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// Warnings returns the ways in which a query that compiles may not answer what it seems to ask. It
// takes what Compile does, and runs the SQL on made-up rows, for some milliseconds or at worst seconds.
func (q *Query) Warnings(ctx context.Context, createTables string) ([]*analystv1.Warning, error) {
	compiled, err := q.Compile(createTables)
	if err != nil {
		return nil, err
	}
	return q.PlanWarnings(ctx, compiled, createTables)
}

// PlanWarnings is Warnings for a caller who has the plan that Compile returned for those tables.
func (q *Query) PlanWarnings(ctx context.Context, compiled []byte, createTables string) ([]*analystv1.Warning, error) {
	codec, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	tables, err := schema.Parse("schema", createTables)
	if err != nil {
		return nil, err
	}
	p, err := probe.New(ctx, codec.Recipe.GetSql(), tables)
	if err != nil {
		return nil, err
	}
	defer p.Close()

	r := &review{Query: q, codec: codec, probe: p}
	for _, d := range codec.Recipe.GetDimensions() {
		if _, err := q.find("query.dimensionCols", d.GetColumn(), p.Columns); err != nil {
			return nil, err // the tables are no longer those of the plan
		}
		r.keyColumns = append(r.keyColumns, schema.Index(sandbox.Names(p.Columns), d.GetColumn()))
		p.Suggest(d.GetColumn(), someDeclared(d)...)
	}
	idle := r.checkIdle(ctx)
	var answers probe.Answers
	if r.defaultKeys() || r.defaultRows() || slices.ContainsFunc(codec.Recipe.GetDimensions(), declaresNumber) {
		answers = p.Answers(ctx, r.keyColumns)
	}
	return slices.Concat(r.checkBounds(answers), idle, r.checkDomains(answers), checkWidth(codec.Plan), q.doubts), ctx.Err()
}

// A review is a compiled query, and the means to try its SQL.
type review struct {
	*Query
	codec *metric.Codec
	probe *probe.Probe
	// keyColumns are where the SQL's result has the dimensions.
	keyColumns []int
}

func warning(kind, message, advice string) []*analystv1.Warning {
	return []*analystv1.Warning{{Kind: kind, Message: message, Advice: advice}}
}

// defaultKeys and defaultRows report whether a bound matters and is not set. If the file sets it, someone has thought about it.
func (q *Query) defaultKeys() bool {
	return len(q.recipe.GetDimensions()) > 0 && q.doc.lines["query.maxKeysPerDevice"] == 0
}

// With no metric, a key's first row says all that there is to say.
func (q *Query) defaultRows() bool {
	return len(q.recipe.GetMetrics()) > 0 && q.doc.lines["query.maxRowsPerKey"] == 0
}

func (r *review) checkBounds(answers probe.Answers) (warnings []*analystv1.Warning) {
	keys, rows := answers.Counts(func(row []value.Value) string { return value.Key(r.codec.KeyOf(row)...) })
	if declared := r.codec.DomainSize(); declared > 0 && (!keys.Settled || declared < keys.Most) {
		keys = probe.Count{Most: min(keys.Most, declared), Settled: declared <= keys.Most}
	}
	if keys.Most > 1 && r.defaultKeys() {
		warnings = warning("maxKeysPerDevice",
			"the SQL can give a device several keys, but `maxKeysPerDevice` is not set, so each device keeps one at random and totals can be far too low",
			r.raise("maxKeysPerDevice", keys, "have the SQL choose one key, with ORDER BY and LIMIT 1", func(m *recipev1.Recipe) { m.MaxKeysPerDevice = 2 }))
	}
	if rows.Most > 1 && r.defaultRows() {
		aggregate := "aggregate to one row in the SQL"
		if dimensions := r.codec.Dimensions(); len(dimensions) > 0 {
			for i, name := range dimensions {
				dimensions[i] = sqlName(name)
			}
			aggregate += ", with `GROUP BY " + strings.Join(dimensions, ", ") + "`"
		}
		warnings = append(warnings, warning("maxRowsPerKey",
			"the SQL can give a device several rows for one key, but `maxRowsPerKey` is not set, so each device keeps one at random and the metrics miss the rest",
			r.raise("maxRowsPerKey", rows, aggregate, func(m *recipev1.Recipe) { m.MaxRowsPerKey = 2 }))...)
	}
	return warnings
}

// raise advises on a bound, which not every privacy model lets be above 1.
func (r *review) raise(field string, seen probe.Count, inSQL string, double func(*recipev1.Recipe)) string {
	accept := fmt.Sprintf("If one is what you mean, write `%s: 1`", field)
	recipe := proto.CloneOf(r.codec.Recipe)
	double(recipe)
	_, err := metric.New(recipe, r.privacy)
	if refusal, ok := errors.AsType[*metric.Refusal](err); ok && refusal.Field == "query."+field {
		return fmt.Sprintf("under `%s` this query cannot keep more, so %s. %s", plan.ModelName(r.privacy.GetModel()), inSQL, accept)
	}
	set := fmt.Sprintf("set `%s` to what most devices stay within", field)
	if seen.Settled {
		set = fmt.Sprintf("set `%s: %d`, the most that it gave on made-up rows", field, seen.Most)
	}
	return fmt.Sprintf("%s, or %s. `pawpaw simulate --tune` recommends a bound from a file, and `profile: true` measures the loss on real devices. %s", set, inSQL, accept)
}

func (r *review) checkIdle(ctx context.Context) []*analystv1.Warning {
	counts := func(row []value.Value) bool {
		_, ok := r.codec.AppendKey(nil, row)
		return ok
	}
	if len(r.probe.Tables) == 0 || !slices.ContainsFunc(r.probe.Idle(ctx, r.keyColumns), counts) {
		return nil
	}
	const longestShown = 300
	advice := fmt.Sprintf("put the SQL inside `SELECT * FROM (...) WHERE EXISTS (SELECT 1 FROM %s)`", sqlName(r.probe.Tables[0]))
	switch mended := sqltoken.OneLine(r.probe.MendIdle(ctx)); {
	case mended == "" && r.probe.ListsItsRows():
		return nil
	case strings.HasSuffix(strings.TrimRight(mended, "; "), probe.Having) && strings.Count(mended, probe.Having) == 1:
		advice = "end the SQL with `" + probe.Having + "`"
	case len(mended) > longestShown:
		advice = "add `" + probe.Having + "` to each SELECT that aggregates with no GROUP BY"
	case mended != "":
		advice = "write `" + mended + "`"
	}
	return warning("idle", "the SQL gives a row on an idle device, one with no rows to read, so `devices` counts idle devices too, as does any metric that is not NULL there",
		"to count only active devices, "+advice)
}

func checkWidth(p *plan.Plan) []*analystv1.Warning {
	if !p.TooWide() {
		return nil
	}
	return warning("oblivious", fmt.Sprintf("a report can have %d numbers in %d bytes, which is too wide for the enclave to sum obliviously, "+
		"so an operator who times it can learn more than epsilon allows, and apps that require an oblivious sum refuse the query", p.Layout().Numbers(), p.PayloadSize()),
		fmt.Sprintf("keep within %d numbers and %d bytes: lower `maxKeysPerDevice`, `maxRowsPerKey` or `maxKeyBytes`, or split the query", plan.MaxObliviousNumbers, plan.MaxObliviousBytes))
}

// sqlName quotes a name if it is not plain.
func sqlName(name string) string {
	if validTable.MatchString(name) {
		return name
	}
	return sqlite3.QuoteIdentifier(name)
}
