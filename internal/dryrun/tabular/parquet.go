package tabular

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

const parquetMagic = "PAR1"

// valueCost is what a value counts towards growth, besides its text.
const valueCost = 8 + cellOverhead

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
	// A leaf has a type, and the values that have not been taken yet.
	element format.SchemaElement
	cursor
}

// A footer has only what is needed to find the values. The library's own type refuses some valid metadata.
type footer struct {
	Schema []format.SchemaElement `thrift:"2,required"`
	Rows   int64                  `thrift:"3,required"`
	Groups []struct {
		Chunks []struct {
			Chunk chunk `thrift:"3,required"`
		} `thrift:"1,required"`
	} `thrift:"4,required"`
}

func (t *Table) readParquet(content []byte) {
	t.damage = t.fault(0, "the Parquet file is damaged or cut short", "copy it again")
	require(bytes.HasSuffix(content, []byte(parquetMagic)))
	end := len(content) - 4 - len(parquetMagic)
	start := end - int(binary.LittleEndian.Uint32(content[end:]))
	f, root := footer{}, &node{}
	decodeThrift(t, content[start:end], &f)
	root.grow(f.Schema[0], f.Schema[1:], 0)
	t.limitColumns(0, len(root.leaves))
	t.afford(t.decoded, min(max(f.Rows, 0), DefaultMaxBytes)*int64(len(root.leaves))*valueCost)
	for i, l := range root.leaves {
		first := cursor{t: t, file: content[:start:start]}
		for _, group := range f.Groups {
			first.chunks = append(first.chunks, group.Chunks[i].Chunk)
		}
		// The values are weighed before any is kept, so that a bomb takes no memory. A list's JSON repeats the names.
		for l.cursor = first; l.more(); {
			size := valueCost + min(int(l.levels[repetition][0]), 1)*len(l.name)
			if v := l.take(); v.Kind() >= parquet.ByteArray {
				size += len(v.ByteArray())
			}
			t.spend(&t.decoded, int64(size))
		}
		l.cursor = first
	}
	// The values have passed the limit on growth. As text they only need to fit in memory.
	left := t.memory.spare - t.memory.used
	t.memory.spare = t.settings.MaxBytes
	for _, n := range root.fields() {
		t.addField(n)
	}
	t.memory.spare = t.memory.used + left
}

// addField reads a column. The first sets the number of rows.
func (t *Table) addField(n *node) {
	c := t.addColumn(0, n.path)
	c.ends, c.kinds, c.nested = c.ends[:0], c.kinds[:0], n.shape != scalar || n.repeated
	var scratch []byte
	for line := 1; n.leaves[0].more(); line++ {
		var v cell
		if !c.nested {
			v = spell(&n.element, n.take())
		} else if scratch = n.appendField(scratch[:0]); len(scratch) > MaxRowBytes {
			c.fault = t.rowTooLong(line)
		} else if string(scratch) != "null" {
			v = cell{string(scratch), text}
		}
		if t.addCell(c, line, v); len(t.columns) == 1 {
			t.lines = append(t.lines, int32(line))
		}
	}
	require(len(c.ends) == t.Len() && !slices.ContainsFunc(n.leaves, (*node).more))
}

// grow builds the tree under a node from the schema's list, and returns the rest of the list.
func (n *node) grow(e format.SchemaElement, rest []format.SchemaElement, depth int) []format.SchemaElement {
	const deepest = 32
	if require(depth <= deepest); e.Type.Valid && e.NumChildren.V <= 0 && depth > 0 {
		n.shape, n.leaves, n.element = scalar, []*node{n}, e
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
	switch inner := n.children[0]; logicalType(&e).(type) {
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
	if first.more() && int(first.levels[definition][0]) < n.defined {
		for _, l := range n.leaves {
			l.take()
		}
		if n.repeated {
			return append(b, brackets...)
		}
		return append(b, "null"...)
	} else if !n.repeated {
		return n.appendValue(b)
	}
	for b = n.appendValue(append(b, brackets[0])); first.more() && int(first.levels[repetition][0]) >= n.repeats; {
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
	switch v := spell(&n.element, n.take()); v.kind {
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
