package query

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// A source is a file's text, to be changed in place. The YAML library could print a
// changed tree, but it would move comments, drop blank lines and turn JSON into YAML.
type source string

// edits returns ways to give the field at a path a number, or a list of them, the tidiest first.
func edits(file, text string, path, values []string) []string {
	_, root := parseDocument(file, []byte(text))
	s, at := source(text), root.ast
	for i, name := range path {
		mapping, ok := at.(*ast.MappingNode)
		if !ok {
			return nil
		}
		found := slices.IndexFunc(mapping.Values, func(f *ast.MappingValueNode) bool { return schema.SameName(f.Key.GetToken().Value, name) })
		quoted := root.ast.(*ast.MappingNode).Values[0].Key.GetToken().Type == token.DoubleQuoteType
		if found < 0 {
			return s.insertions(mapping, spellName(name, quoted)+": "+spellUnder(path[i+1:], values, quoted))
		}
		field := mapping.Values[found]
		if at = field.Value; at.Type() == ast.NullType {
			return s.fill(field, spellUnder(path[i+1:], values, quoted))
		}
	}
	numbers := []ast.Node{at}
	if list, ok := at.(*ast.SequenceNode); ok {
		numbers = list.Values
	}
	for i, number := range slices.Backward(numbers[:min(len(numbers), len(values))]) {
		if t := number.GetToken(); parseNumber(t.Value) != parseNumber(values[i]) {
			start := s.find(t)
			s = s[:start] + source(strings.Replace(string(s[start:]), t.Value, values[i], 1))
		}
	}
	return []string{string(s)}
}

func spell(values []string) string {
	if len(values) == 1 {
		return values[0]
	}
	return "[" + strings.Join(values, ", ") + "]"
}

// spellUnder returns the value of a field that has the values at some path inside it.
func spellUnder(path, values []string, quoted bool) string {
	if len(path) == 0 {
		return spell(values)
	}
	return "{" + spellName(path[0], quoted) + ": " + spellUnder(path[1:], values, quoted) + "}"
}

var plainName = regexp.MustCompile(`^[\pL_][\pL\pN_]*$`)

// spellName quotes a name if asked to, or unless YAML is sure to read it as it is.
func spellName(name string, quoted bool) string {
	if !quoted && plainName.MatchString(name) && !strings.EqualFold(name, "null") {
		return name
	}
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(name) // any string can be encoded
	return strings.TrimSpace(b.String())
}

// line returns where a line starts and ends. They count from 1.
func (s source) line(number int) (start, end int) {
	for line := range strings.Lines(string(s)) {
		if number--; number == 0 {
			return start, start + len(strings.TrimSuffix(line, "\n"))
		}
		start += len(line)
	}
	return len(s), len(s)
}

// find returns where a token starts. The library's columns can be off by a few, so it takes the nearest place that has the token's text.
func (s source) find(t *token.Token) int {
	start, end := s.line(t.Position.Line)
	text := t.Value
	if quote, ok := map[token.Type]string{token.DoubleQuoteType: `"`, token.SingleQuoteType: "'"}[t.Type]; ok {
		text = quote + text
	}
	best, least, column := start, len(s), 0
	for i := range string(s[start:end]) {
		column++
		if distance := max(column-t.Position.Column, t.Position.Column-column); distance < least && strings.HasPrefix(string(s[start+i:]), text) {
			best, least = start+i, distance
		}
	}
	return best
}

func (s source) with(at int, text string) string { return string(s[:at]) + text + string(s[at:]) }

var nothing = regexp.MustCompile(`^( *(null|Null|NULL|~))?`)

// fill gives a value to a field that has none.
func (s source) fill(field *ast.MappingValueNode, value string) []string {
	key := s.find(field.Key.GetToken())
	after := key + strings.IndexByte(string(s[key:]), ':') + 1
	return []string{string(s[:after]) + " " + value + nothing.ReplaceAllString(string(s[after:]), "")}
}

// indentAt returns the white space before a place, and whether its line has nothing else before it.
func (s source) indentAt(at int) (indent string, first bool) {
	before := string(s[strings.LastIndexByte(string(s[:at]), '\n')+1 : at])
	return before, strings.TrimSpace(before) == ""
}

// insertions puts a field last in a mapping, or failing that first.
func (s source) insertions(mapping *ast.MappingNode, field string) []string {
	if len(mapping.Values) == 0 {
		return []string{s.with(s.find(mapping.Start)+1, field)}
	}
	first, lastKey := s.find(mapping.Values[0].Key.GetToken()), mapping.Values[len(mapping.Values)-1].Key.GetToken()
	indent, ownLine := s.indentAt(s.find(lastKey))
	if !mapping.IsFlowStyle {
		return []string{s.with(s.endOfBlock(lastKey.Position.Line, len(indent)), "\n"+indent+field), s.with(first, field+"\n"+indent)}
	}
	gap := " "
	if ownLine {
		gap = "\n" + indent
	}
	before := strings.TrimRight(string(s[:s.find(mapping.End)]), " \t\n")
	return []string{s.with(len(strings.TrimSuffix(before, ",")), ","+gap+field), s.with(first, field+","+gap)}
}

// endOfBlock returns the end of the last line that belongs to a field, which starts on some line with some indent.
func (s source) endOfBlock(line, indent int) int {
	_, end := s.line(line)
	at := end
	for next := range strings.Lines(string(s[end:])) {
		text := strings.TrimLeft(next, " ")
		switch depth := len(next) - len(text); {
		case strings.TrimSpace(text) == "", text[0] == '#' && depth <= indent:
		case depth < indent:
			return end
		default:
			end = at + len(strings.TrimSuffix(next, "\n"))
		}
		at += len(next)
	}
	return end
}
