package query

import (
	"fmt"
	"strings"

	"github.com/goccy/go-yaml/token"
)

// The parser's time grows with the square of a file's fields, and it keeps each value's path.
const (
	// maxNesting is far above the five levels that a query uses.
	maxNesting = 32
	maxFields  = 2000
	// maxPathBytes bounds the names around a value, taken together.
	maxPathBytes = 256
	// maxMarks bounds the brackets and colons before the file is cut into tokens. SQL and values may have some.
	maxMarks = 50_000
)

func (d *document) checkMarks() bool {
	marks := 0
	for _, mark := range []string{"[", "{", ": ", "- -", "---"} {
		marks += strings.Count(d.text, mark)
	}
	if marks > maxMarks {
		d.fail(0, fmt.Sprintf("the file has more than %d brackets and colons", maxMarks), "check that it is a query file")
	}
	return d.err == nil
}

// A level is a field, a list's item or a pair of brackets that is still open.
type level struct {
	// bracket is that which opened the level, if one did.
	bracket token.Type
	// column is where a field or an item starts.
	column, pathBytes int
}

type levels []level

func (l levels) top() level {
	if len(l) == 0 {
		return level{}
	}
	return l[len(l)-1]
}

// open closes the levels that a field or an item at some column ends, and opens its own.
func (l levels) open(column, nameBytes int) levels {
	for len(l) > 0 && l.top().bracket == token.UnknownType && l.top().column >= column {
		l = l[:len(l)-1]
	}
	return append(l, level{column: column, pathBytes: l.top().pathBytes + nameBytes})
}

// inBracket closes all that has opened since the last bracket.
func (l levels) inBracket() levels {
	for len(l) > 0 && l.top().bracket == token.UnknownType {
		l = l[:len(l)-1]
	}
	return l
}

// checkTokens refuses what would let a small file grow in the parser, and what YAML reads otherwise than people do.
func (d *document) checkTokens(tokens token.Tokens) bool {
	var open levels
	fields, previous := 0, &token.Token{Position: &token.Position{}}
	for _, t := range tokens {
		switch t.Type {
		case token.CommentType:
			continue
		case token.SequenceStartType, token.MappingStartType:
			open = append(open, level{bracket: t.Type, pathBytes: open.top().pathBytes})
		case token.SequenceEndType, token.MappingEndType:
			open = open.inBracket()
			open = open[:max(len(open)-1, 0)]
		case token.CollectEntryType:
			// In braces, a name alone is a field too.
			if inner := open.inBracket(); len(inner) == len(open) && inner.top().bracket == token.MappingStartType {
				fields++
			} else {
				open = inner
			}
		case token.MappingValueType:
			open, fields = open.open(2*previous.Position.Column, len(previous.Value)), fields+1
		case token.SequenceEntryType, token.MappingKeyType:
			// A list may start in the column of its field's name, and is inside it all the same.
			if open = open.open(2*t.Position.Column+1, 0); previous.Type == token.SequenceEntryType || t.Type == token.MappingKeyType {
				fields++
			}
		case token.DocumentHeaderType, token.DocumentEndType, token.DirectiveType:
			fields++
		case token.AliasType, token.AnchorType, token.TagType:
			d.fail(t.Position.Line, fmt.Sprintf("YAML gives %.40q a meaning that query files do not use", t.Value), `put the value in quotes, as in count: ["*"]`)
		case token.StringType:
			if strings.Contains(t.Value, ":\u00a0") && previous.Type != token.LiteralType && previous.Type != token.FoldedType && previous.Type != token.MappingValueType {
				d.fail(t.Position.Line, "a no-break space follows the colon", "type a plain space there")
			}
			if strings.IndexAny(t.Value, "“”„‘") == 0 && previous.Type != token.LiteralType && previous.Type != token.FoldedType {
				d.fail(t.Position.Line, fmt.Sprintf("%.40q has typographic quotes, which would count as part of it", t.Value), `write them as plain quotes: "`)
			}
		}
		switch line := t.Position.Line; {
		case len(open) > maxNesting:
			d.fail(line, fmt.Sprintf("the file is nested more than %d deep", maxNesting), "check the brackets and the indentation")
		case fields > maxFields:
			d.fail(line, fmt.Sprintf("the file has more than %d fields", maxFields), "check that it is a query file")
		case open.top().pathBytes > maxPathBytes:
			d.fail(line, fmt.Sprintf("the names of this field and those around it have more than %d bytes", maxPathBytes),
				"put a value that holds a colon in quotes, and SQL in a block after `onDeviceQuery: |`")
		}
		if previous = t; d.err != nil {
			return false
		}
	}
	return true
}
