package fleet

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
)

var aNumber = operand{number: true}

// step follows one instruction. It returns the register that this writes, or zero, and what that then holds.
func (u *usage) step(in sandbox.Instruction) (register int, _ operand) {
	r := u.registers
	truth := func(registers ...int) {
		for _, n := range registers {
			u.mark(r[n], tabular.AsNumber)
			u.test(r[n], forTruth, "")
		}
	}
	switch in.Opcode {
	case "Integer", "Int64", "Real", "Rowid", "Count", "Sequence", "NewRowid":
		return in.P2, aNumber
	case "String8":
		return in.P2, operand{text: "'" + in.P4 + "'"}
	case "Null", "Blob", "ZeroOrNull", "BeginSubrtn":
		for n := in.P2; n <= in.P3 && in.Opcode == "Null"; n++ {
			delete(r, n)
		}
		return in.P2, operand{}
	case "Copy", "SCopy", "IntCopy", "Move":
		for n := 1; n < in.P3 || n == in.P3 && in.Opcode == "Copy"; n++ {
			r[in.P2+n] = r[in.P1+n]
		}
		return in.P2, r[in.P1]
	case "Add", "Subtract", "Multiply", "Divide", "Remainder", "BitAnd", "BitOr", "ShiftLeft", "ShiftRight":
		u.mark(r[in.P1].or(r[in.P2]), tabular.AsNumber)
		return in.P3, aNumber
	case "Concat":
		u.mark(r[in.P1].or(r[in.P2]), tabular.AsLabel)
		return in.P3, operand{}
	case "Cast":
		if in.P2 <= 'B' { // the affinity of text
			u.mark(r[in.P1], tabular.AsLabel)
			return in.P1, operand{}
		}
		u.mark(r[in.P1], tabular.AsNumber)
		return in.P1, aNumber
	case "Eq", "Ne", "Lt", "Le", "Gt", "Ge":
		ordered := in.Opcode != "Eq" && in.Opcode != "Ne"
		u.compare(r[in.P1], r[in.P3], ordered)
		u.compare(r[in.P3], r[in.P1], ordered)
	case "If", "IfNot":
		truth(in.P1)
	case "Not", "IsTrue":
		truth(in.P1)
		return in.P2, aNumber
	case "And", "Or":
		truth(in.P1, in.P2)
		return in.P3, aNumber
	case "Function", "PureFunc", "AggStep":
		return in.P3, u.call(in)
	case "AggValue":
		return in.P3, r[in.P1]
	case "ResultRow":
		for i, use := range u.results {
			u.mark(r[in.P1+i], use)
		}
	case "Compare":
		// A window compares its rows to rank them.
		for i := 0; i < in.P3 && !u.windows; i++ {
			u.grouped = append(u.grouped, r[in.P2+i].sources...)
		}
	default:
		return u.stepCursor(in)
	}
	return 0, operand{}
}

func (u *usage) stepCursor(in sandbox.Instruction) (register int, _ operand) {
	r := u.registers
	switch in.Opcode {
	case "OpenRead":
		c := u.cursor(in.P1)
		c.fields = nil
		for column := range u.uses[in.Table] {
			c.fields = append(c.fields, operand{sources: []source{{table: in.Table, column: column}}})
		}
	case "SorterOpen", "OpenEphemeral":
		u.cursor(in.P1).keys = keysOf(in.P4)
	case "OpenDup":
		u.cursors[in.P1] = u.cursor(in.P2)
	case "SorterData":
		u.cursors[in.P3] = u.cursor(in.P1)
	case "RowData":
		// A recursive query reads the row through a cursor on the register.
		u.cursor(-in.P2 - 1).fields = u.cursor(in.P1).fields
		return in.P2, operand{fields: u.cursor(in.P1).fields}
	case "OpenPseudo":
		u.cursors[in.P1] = u.cursor(-in.P2 - 1)
	case "VFilter":
		u.cursor(in.P1).fields = []operand{r[in.P3+2]}
	case "VColumn":
		var within operand
		for _, argument := range u.cursor(in.P1).fields {
			within = argument.member(unnamed)
		}
		return in.P3, within
	case "Column":
		var o operand
		if fields := u.cursor(in.P1).fields; in.P2 < len(fields) {
			o = fields[in.P2]
		}
		u.mark(o, tabular.Used)
		return in.P3, o
	case "MakeRecord":
		var record operand
		for i := range in.P2 {
			record.fields = append(record.fields, r[in.P1+i])
		}
		return in.P3, record
	case "Insert", "IdxInsert", "SorterInsert":
		c := u.cursor(in.P1)
		for i, field := range r[in.P2].fields {
			if i == len(c.fields) {
				c.fields = append(c.fields, operand{})
			}
			if c.fields[i] = c.fields[i].or(field); i < c.keys {
				u.sorted = append(u.sorted, field.sources...)
			}
		}
	case "Found", "NotFound":
		// IN looks in a table that has been filled, and DISTINCT in one that it is about to fill.
		if fields := u.cursor(in.P1).fields; len(fields) > 0 {
			u.compare(r[in.P3], fields[0], false)
			u.sorted = slices.DeleteFunc(u.sorted, func(s source) bool { return slices.Contains(fields[0].sources, s) })
			break
		}
		for i := range u.cursor(in.P1).keys {
			u.grouped = append(u.grouped, r[in.P3+i].sources...)
		}
	}
	return 0, operand{}
}

// unnamed stands for a member whose name the SQL does not show.
const unnamed = "?"

// member returns what a name finds in an operand's JSON.
func (a operand) member(name string) (inner operand) {
	for _, s := range a.sources {
		inner.sources = append(inner.sources, source{s.table, s.column, name})
	}
	return inner
}

// call follows a function. The program does not say how many arguments some have, so this looks at two at most.
func (u *usage) call(in sandbox.Instruction) operand {
	name, _, _ := strings.Cut(in.P4, "(")
	first, second := u.registers[in.P2], u.registers[in.P2+1]
	switch name {
	case "sum", "total", "avg", "abs", "round", "sign", "ceil", "ceiling", "floor", "trunc", "sqrt", "pow", "power", "exp", "ln", "log", "log2", "log10", "mod":
		u.mark(first, tabular.AsNumber)
		return aNumber
	case "count", "unixepoch", "julianday", "row_number", "rank", "dense_rank", "json_array_length":
		return aNumber
	case "min", "max":
		if u.mark(first, tabular.Ordered); in.Opcode == "AggStep" {
			return first
		}
		u.compare(first, second, true)
		u.compare(second, first, true)
		return first.or(second)
	case "nullif":
		return first
	case "length", "instr":
		u.mark(first, tabular.AsLabel)
		return aNumber
	case "like", "glob":
		u.mark(second, tabular.AsLabel)
		return aNumber
	case "substr", "substring", "replace", "trim", "ltrim", "rtrim", "lower", "upper", "concat", "group_concat", "string_agg":
		u.mark(first, tabular.AsLabel)
	case "date", "datetime":
		return operand{text: "of " + name + "()"}
	case "->>", "json_extract":
		return first.member(cmp.Or(strings.TrimRight(lastMember.FindString(second.text), `"'`), unnamed))
	}
	return operand{}
}
