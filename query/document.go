package query

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"golang.org/x/text/unicode/norm"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/textfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/textfile/codepage"
)

// A document is a file being read. It keeps the first fault; reading goes on
// after one, with zero values, so that callers need not check each step.
type document struct {
	file string
	text string
	// windows says that the file's lines end in "\r\n", and marked that it starts with UTF-8's byte-order mark.
	windows, marked bool
	// lines has the line of each field that was read, by path.
	lines map[string]int
	err   *Error
}

func (d *document) fail(line int, message, advice string) {
	if d.err == nil {
		d.err = &Error{File: d.file, Line: line, Message: message, Hint: advice}
	}
}

// errorAt returns a fault at a field, or at the nearest one around it that the file has.
func (d *document) errorAt(path, message, advice string) *Error {
	for d.lines[path] == 0 && strings.Contains(path, ".") {
		path = path[:strings.LastIndex(path, ".")]
	}
	return &Error{File: d.file, Line: d.lines[path], Message: message, Hint: advice}
}

// A node is a value in the file. Its ast is nil if it is absent or null.
type node struct {
	doc  *document
	path string
	line int
	ast  ast.Node
}

var pastedIndent = regexp.MustCompile(`(?m)^[ \x{a0}]*\x{a0}`)

func parseDocument(file string, content []byte) (*document, node) {
	d := &document{file: file, lines: map[string]int{}, windows: bytes.Contains(content, []byte("\r\n")), marked: bytes.HasPrefix(content, []byte(textfile.Mark))}
	root := node{doc: d, line: 1}
	if len(content) > MaxBytes {
		d.fail(0, fmt.Sprintf("the file has more than %d bytes", MaxBytes), "use open keys in place of a long domain")
		return d, root
	}
	text, fault := textfile.Syntax{Comment: "#", CodePage: codepage.Find}.Decode(content)
	if fault != nil {
		d.fail(fault.Line, fault.Message, fault.Hint)
		return d, root
	}
	// Accents are composed, as they are in data files. Text copied from a web page is indented with no-break spaces.
	d.text = pastedIndent.ReplaceAllStringFunc(norm.NFC.String(text), func(indent string) string { return strings.ReplaceAll(indent, "\u00a0", " ") })
	body := d.parse()
	if body == nil {
		d.fail(0, "the file is empty", "a query needs at least `query` and `privacy`")
	}
	return d, root.child("", 1, body)
}

func (d *document) parse() (body ast.Node) {
	if !d.checkMarks() {
		return nil
	}
	tokens := lexer.Tokenize(d.text)
	if !d.checkTokens(tokens) {
		return nil
	}
	parsed, err := parser.Parse(tokens, 0)
	if err != nil {
		line, message := 0, err.Error()
		if e, ok := errors.AsType[yaml.Error](err); ok && e.GetToken() != nil {
			line, message = e.GetToken().Position.Line, e.GetMessage()
		}
		advice := "check the indentation and brackets; SQL is safest in a block after `onDeviceQuery: |`"
		if strings.Contains(message, "\t") || strings.Contains(message, "tab character") {
			advice = "indent with spaces, since YAML allows no tabs there"
		}
		d.fail(line, "this is not valid YAML: "+message, advice)
		return nil
	}
	for _, doc := range parsed.Docs {
		switch {
		case doc.Body == nil || doc.Body.Type() == ast.DirectiveType:
		case body != nil:
			d.fail(doc.Body.GetToken().Position.Line, "the file holds a second document", "put each query in its own file")
		default:
			body = doc.Body
		}
	}
	return body
}

func (n node) child(path string, line int, a ast.Node) node {
	if a != nil && a.Type() == ast.NullType {
		a = nil
	}
	return node{doc: n.doc, path: path, line: line, ast: a}
}

func (n node) absent() bool { return n.ast == nil }

func (n node) fail(message, advice string) { n.doc.fail(n.line, message, advice) }

// name returns the last part of the node's path.
func (n node) name() string {
	if n.path == "" {
		return "the file"
	}
	return n.path[strings.LastIndex(n.path, ".")+1:]
}

// fields are the entries of a mapping, in the file's order.
type fields struct {
	parent node
	names  []string
	nodes  []node
}

// fields reads a mapping. If known is not empty, any other name is a fault.
func (n node) fields(known ...string) fields {
	f := fields{parent: n}
	mapping, ok := n.ast.(ast.MapNode)
	if !ok {
		if !n.absent() {
			n.fail(n.name()+" must be a mapping", "write `name: value` pairs, with a space after each colon")
		}
		return f
	}
	for entries := mapping.MapRange(); entries.Next(); {
		key := entries.Key().GetToken()
		child := n.child(strings.TrimPrefix(n.path+"."+key.Value, "."), key.Position.Line, entries.Value())
		if len(known) > 0 && !slices.Contains(known, key.Value) {
			child.fail(fmt.Sprintf("unknown field %.80q", key.Value), hint.Nearest(key.Value, known))
		}
		n.doc.lines[child.path] = child.line
		f.names, f.nodes = append(f.names, key.Value), append(f.nodes, child)
	}
	return f
}

func (f fields) has(name string) bool { return slices.Contains(f.names, name) }

func (f fields) get(name string) node {
	if i := slices.Index(f.names, name); i >= 0 {
		return f.nodes[i]
	}
	return f.parent.child(f.parent.path+"."+name, f.parent.line, nil)
}

func (f fields) require(name, advice string) node {
	n := f.get(name)
	if n.absent() {
		n.fail(fmt.Sprintf("%s needs %s", f.parent.name(), name), advice)
	}
	return n
}

// list reads a sequence. A single value stands for a list of one.
func (n node) list() []node {
	sequence, ok := n.ast.(*ast.SequenceNode)
	switch {
	case n.absent():
		return nil
	case !ok:
		if text := n.ast.GetToken().Value; n.ast.Type() == ast.StringType && !n.quoted() && strings.Contains(text, ",") {
			n.fail(fmt.Sprintf("%.80q could be one value or several", text), "put a list in [brackets], and one value in quotes")
		}
		return []node{n}
	}
	items := make([]node, len(sequence.Values))
	for i, v := range sequence.Values {
		items[i] = n.child(n.path, v.GetToken().Position.Line, v)
	}
	return items
}

func (n node) isMapping() bool {
	_, ok := n.ast.(ast.MapNode)
	return ok
}
