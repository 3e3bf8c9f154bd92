package fleet

import (
	"cmp"
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// A usage is what a query does with the columns. It comes from following each column through the
// program that SQLite compiles, so aliases, subqueries and joins need no thought here.
// That a column is read is certain. The rest is as far as one pass over the program can tell.
type usage struct {
	// uses has an entry for each column of each table.
	uses  [][]tabular.Use
	tests []test

	registers map[int]operand
	cursors   map[int]*cursor
	// results has what each column of the result is to the query.
	results []tabular.Use
	// sorted are the keys of sorts, and grouped those that only bring equal rows together.
	sorted, grouped []source
	windows         bool
}

// A source is a column, or a member of the JSON in one.
type source struct {
	table, column int
	member        string
}

// A test is a comparison whose outcome depends on a column's type.
type test struct {
	source
	with comparand
	text string
}

type comparand uint8

const (
	withNumber comparand = iota
	withText
	forTruth
)

// An operand is what a register may hold.
type operand struct {
	sources []source
	// number is one that the SQL has written or worked out, and text is such text, as the SQL has it.
	number bool
	text   string
	// fields are a record's.
	fields []operand
}

func (a operand) or(b operand) operand {
	const most = 64
	sources := slices.Clone(a.sources)
	for _, s := range b.sources {
		if len(sources) < most && !slices.Contains(sources, s) {
			sources = append(sources, s)
		}
	}
	return operand{sources: sources, number: a.number || b.number, text: cmp.Or(a.text, b.text)}
}

// A cursor has the columns of a table, or what has been put in a temporary one.
type cursor struct {
	fields []operand
	// keys is how many of them it is sorted by.
	keys int
}

// usageOf finds no use in SQL that does not compile. That fails on each device.
func usageOf(ctx context.Context, tables []schema.Table, recipe *recipev1.Recipe) *usage {
	u := &usage{registers: map[int]operand{}, cursors: map[int]*cursor{}}
	for _, t := range tables {
		u.uses = append(u.uses, make([]tabular.Use, len(t.Columns)))
	}
	box := sandbox.New(tables, sandbox.Limits{})
	defer box.Close()
	columns, err := box.Describe(ctx, recipe.GetSql())
	if err != nil {
		return u
	}
	program, err := box.Program(ctx, recipe.GetSql())
	if err != nil {
		clear(u.uses) // it may do anything
		return u
	}
	u.results = resultUses(sandbox.Names(columns), recipe)
	u.windows = slices.ContainsFunc(program, func(in sandbox.Instruction) bool { return in.Opcode == "OpenDup" })
	type branch struct {
		register int
		held     operand
	}
	joins, written := map[int][]branch{}, 0
	for i := range program {
		// The program starts with a jump to its constants, which are at its end.
		at := (i + program[0].P2) % len(program)
		for _, b := range joins[at] {
			u.registers[b.register] = u.registers[b.register].or(b.held)
		}
		// The branches of CASE and coalesce each write to one register, and jump to the end.
		switch in := program[at]; {
		case in.Opcode == "NotNull" && in.P2 > at && u.registers[in.P1].fields == nil:
			joins[in.P2] = append(joins[in.P2], branch{in.P1, u.registers[in.P1]})
		case in.Opcode == "Goto" && in.P2 > at && written > 0:
			joins[in.P2] = append(joins[in.P2], branch{written, u.registers[written]})
		}
		var result operand
		if written, result = u.step(program[at]); written > 0 {
			u.registers[written] = result
		}
	}
	u.mark(operand{sources: slices.DeleteFunc(u.sorted, func(s source) bool { return slices.Contains(u.grouped, s) })}, tabular.Ordered)
	u.mark(operand{sources: u.grouped}, tabular.AsLabel)
	return u
}

func resultUses(names []string, recipe *recipev1.Recipe) []tabular.Use {
	uses := make([]tabular.Use, len(names))
	add := func(name string, use tabular.Use) {
		if i := schema.Index(names, name); i >= 0 {
			uses[i] |= use
		}
	}
	for _, d := range recipe.GetDimensions() {
		add(d.GetColumn(), tabular.AsLabel)
		if d.GetRange() != nil || slices.ContainsFunc(d.GetValues(), func(v *recipev1.Value) bool {
			_, isNumber := value.FromProto(v).Number()
			return isNumber
		}) {
			add(d.GetColumn(), tabular.AsNumber)
		}
	}
	for _, m := range recipe.GetMetrics() {
		if metric.ReadsNumbers(m.GetAggregation()) {
			add(m.GetColumn(), tabular.AsMetric)
			add(m.GetDenominator(), tabular.AsMetric)
		} else if m.GetAggregation() == recipev1.Aggregation_AGGREGATION_DISTINCT {
			add(m.GetColumn(), tabular.AsLabel)
		}
	}
	return uses
}

func (u *usage) mark(o operand, use tabular.Use) {
	for _, s := range o.sources {
		if s.member == "" {
			u.uses[s.table][s.column] |= use
		} else if use&(tabular.AsMetric|tabular.Ordered) != 0 {
			u.test(operand{sources: []source{s}}, withNumber, "")
		}
	}
}

func (u *usage) test(o operand, with comparand, text string) {
	for _, s := range o.sources {
		if t := (test{s, with, text}); !slices.Contains(u.tests, t) {
			u.tests = append(u.tests, t)
		}
	}
}

// compare notes what a is compared with.
func (u *usage) compare(a, b operand, ordered bool) {
	switch {
	case b.number:
		u.mark(a, tabular.AsNumber)
		u.test(a, withNumber, "")
	case b.text != "" && b.text != "''":
		if _, isNumber := value.ParseNumber(strings.Trim(b.text, "'")); !isNumber {
			u.test(a, withText, b.text)
		} else if !ordered {
			u.mark(a, tabular.AsLabel)
		}
	case ordered:
		u.mark(a, tabular.Ordered)
	}
}

func (u *usage) cursor(n int) *cursor {
	if u.cursors[n] == nil {
		u.cursors[n] = &cursor{}
	}
	return u.cursors[n]
}

var (
	keyCount   = regexp.MustCompile(`^k\((\d+)`)
	lastMember = regexp.MustCompile(`[^'."\[\]]+"?'$`)
)

// keysOf reads a description of a sort, such as k(2,B,-B).
func keysOf(p4 string) (n int) {
	if m := keyCount.FindStringSubmatch(p4); m != nil {
		n, _ = strconv.Atoi(m[1])
	}
	return n
}
