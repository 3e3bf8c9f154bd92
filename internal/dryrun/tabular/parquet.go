package tabular

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

const parquetMagic = "PAR1"

// A shape is how a node of Parquet's schema is written in JSON.
type shape uint8

const (
	object shape = iota
	scalar
	// A wrapper is its only child, and an entry a key and a value of a map.
	wrapper
	entry
)

// A node is a field of a Parquet file, at any depth.
type node struct {
	// name is quoted for JSON, and path is as in place.city.
	name, path string
	shape      shape
	children   []*node
	repeated   bool
	// defined and repeats are the levels of a value in which the node is present, and in which it comes again.
	defined, repeats int
	// leaves are the stored columns under the node.
	leaves []*node
	// A leaf has what is left of its values in the row at hand.
	spell  func(stored []byte) cell
	values []parquet.Value
}

func (t *Table) readParquet(content []byte) (err error) {
	defer t.guard(&err, "the Parquet file is damaged or cut short", "copy it again")
	file, err := t.checkParquet(content)
	if err != nil {
		return err
	}
	// The values are weighed before any is kept, so that a bomb takes no memory.
	if err := file.eachRow(func(row parquet.Row) error {
		var size int64
		for _, v := range row {
			if v.Kind() >= parquet.ByteArray {
				size += int64(len(v.ByteArray()))
			}
		}
		return t.decoded.spend(size)
	}); err != nil {
		return err
	}
	fields := file.root.fields()
	for _, n := range fields {
		if err := t.addColumn(0, n.path); err != nil {
			return err
		}
		t.columns[len(t.columns)-1].nested = n.shape != scalar || n.repeated
	}
	// The values have passed the limit on growth. As text they only need to fit in memory.
	spare := t.memory.free - t.memory.used
	t.memory.free = t.settings.MaxBytes
	defer func() { t.memory.free = t.memory.used + spare }()
	cells, scratch := make([]cell, len(fields)), make([]byte, 0, 64)
	return file.eachRow(func(row parquet.Row) error {
		for i, values := range row.Range {
			file.root.leaves[i].values = values
		}
		for i, n := range fields {
			if cells[i] = (cell{}); !t.columns[i].nested {
				cells[i] = n.cell(scratch)
			} else if scratch = n.appendField(scratch[:0]); len(scratch) > MaxRowBytes {
				t.columns[i].fault = t.rowTooLong(t.Len() + 1)
			} else if string(scratch) != "null" {
				cells[i] = cell{string(scratch), text}
			}
		}
		return t.addRow(t.Len()+1, cells)
	})
}

// grow builds the tree under a node from the schema's list, and returns the rest of the list.
func (n *node) grow(e format.SchemaElement, rest []format.SchemaElement, depth int) []format.SchemaElement {
	const deepest = 32
	if depth > deepest {
		panic(errDamaged)
	} else if e.Type.Valid && e.NumChildren.V <= 0 && depth > 0 {
		n.shape, n.leaves, n.spell = scalar, []*node{n}, speller(e)
		return rest
	}
	var only format.SchemaElement
	for range e.NumChildren.V {
		only = rest[0]
		child := &node{name: quoteJSON(only.Name), path: strings.TrimPrefix(fmt.Sprintf("%s.%.2000s", n.path, only.Name), "."), defined: n.defined, repeats: n.repeats}
		if child.repeated = only.RepetitionType.V == format.Repeated; child.repeated {
			child.repeats++
		}
		if only.RepetitionType.V != format.Required {
			child.defined++
		}
		if rest = child.grow(only, rest[1:], depth+1); child.leaves != nil {
			n.children, n.leaves = append(n.children, child), append(n.leaves, child.leaves...)
		}
	}
	if len(n.children) != 1 || !n.children[0].repeated || depth == 0 {
		return rest
	}
	// The format's LogicalTypes.md has these rules, with those for the lists of older writers.
	switch inner := n.children[0]; logicalType(e).(type) {
	case *format.ListType:
		if n.shape = wrapper; len(inner.children) == 1 && !inner.children[0].repeated && only.Name != "array" && only.Name != e.Name+"_tuple" {
			inner.shape = wrapper
		}
	case *format.MapType:
		if n.shape = wrapper; len(inner.children) == 2 {
			inner.shape = entry
		}
	}
	return rest
}

// fields returns the table's columns. A struct gives one for each of its fields.
func (n *node) fields() (fields []*node) {
	for _, child := range n.children {
		if child.shape == object && !child.repeated {
			fields = append(fields, child.fields()...)
		} else {
			fields = append(fields, child)
		}
	}
	return fields
}

// appendField writes the node's next value as JSON. Past MaxRowBytes, it drops what it writes.
func (n *node) appendField(b []byte) []byte {
	first, brackets := n.leaves[0], "[]"
	if n.shape == entry {
		brackets = "{}"
	}
	if first.values[0].DefinitionLevel() < n.defined {
		for _, l := range n.leaves {
			l.values = l.values[1:]
		}
		if n.repeated {
			return append(b, brackets...)
		}
		return append(b, "null"...)
	} else if !n.repeated {
		return n.appendValue(b)
	}
	for b = n.appendValue(append(b, brackets[0])); len(first.values) > 0 && first.values[0].RepetitionLevel() >= n.repeats; {
		b = n.appendValue(append(b[:min(len(b), MaxRowBytes)], ','))
	}
	return append(b, brackets[1])
}

func (n *node) appendValue(b []byte) []byte {
	switch n.shape {
	case wrapper:
		return n.children[0].appendField(b)
	case entry:
		key := string(n.children[0].appendField(nil))
		if key[0] != '"' {
			key = quoteJSON(key)
		}
		return n.children[1].appendField(append(append(b, key...), ':'))
	case object:
		separator := byte('{')
		for _, child := range n.children {
			b, separator = child.appendField(append(append(append(b, separator), child.name...), ':')), ','
		}
		return append(b, '}')
	}
	switch v := n.cell(b[len(b):]); v.kind {
	case null:
		return append(b, "null"...)
	case text:
		return append(b, quoteJSON(v.text)...)
	case blob:
		return fmt.Appendf(b, `"%x"`, v.text)
	default:
		return append(b, v.text...)
	}
}

func quoteJSON(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(s)
	}
	quoted, _ := json.Marshal(s) // any string has a form
	return string(quoted)
}

// cell takes a leaf's next value.
func (n *node) cell(scratch []byte) cell {
	v := n.values[0]
	if n.values = n.values[1:]; v.IsNull() {
		return cell{}
	}
	return n.spell(v.AppendBytes(scratch[:0]))
}
