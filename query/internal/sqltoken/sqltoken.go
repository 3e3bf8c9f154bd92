// Package sqltoken cuts SQL into words, literals and marks. It is no parser: what
// callers read from the tokens is a guess, which they then put to SQLite.
package sqltoken

import (
	"regexp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// Kind is a class of tokens.
type Kind int

// The kinds. A Word is a keyword or a name, and a Quoted is a name.
const (
	Mark Kind = iota
	Word
	Quoted
	String
	Number
)

// A Token is the SQL from Start until End.
type Token struct {
	Kind Kind
	// Text has no quotes.
	Text       string
	Start, End int
	// Depth is how many brackets are around it. Within is the word before the nearest, in lower case.
	Depth  int
	Within string
}

// Is reports whether t is one of some marks or keywords, given in lower case.
func (t Token) Is(words ...string) bool {
	return t.Kind <= Word && slices.Contains(words, schema.Fold(t.Text))
}

// IsName reports whether t could name a column.
func (t Token) IsName() bool { return t.Kind == Word || t.Kind == Quoted }

// Tokens leave out comments and white space.
type Tokens []Token

// At returns an empty token outside the SQL.
func (all Tokens) At(i int) Token {
	if i < 0 || i >= len(all) {
		return Token{}
	}
	return all[i]
}

// Has reports whether any token is one of some words.
func (all Tokens) Has(words ...string) bool {
	return slices.ContainsFunc(all, func(t Token) bool { return t.Is(words...) })
}

// Outer returns the tokens that are in no brackets.
func (all Tokens) Outer() Tokens {
	return slices.DeleteFunc(slices.Clone(all), func(t Token) bool { return t.Depth > 0 })
}

// pattern has a group for each kind after Mark, and then one for comments.
var pattern = regexp.MustCompile(`(?s)([A-Za-z_[:^ascii:]][\w$[:^ascii:]]*)|("(?:[^"]|"")*"|` + "`(?:[^`]|``)*`" + `|\[[^\]]*\])|('(?:[^']|'')*')|` +
	`((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(--[^\n]*|/\*.*?(?:\*/|$))|->>?|[<>=!]+|\S`)

// Cut returns the tokens of some SQL.
func Cut(sql string) (all Tokens) {
	const comment = Number + 1
	open := []string{""}
	for _, m := range pattern.FindAllStringSubmatchIndex(sql, -1) {
		t := Token{Text: sql[m[0]:m[1]], Start: m[0], End: m[1]}
		for kind := Word; kind <= comment; kind++ {
			if m[2*kind] >= 0 {
				t.Kind = kind
			}
		}
		switch last := t.Text[len(t.Text)-1:]; {
		case t.Kind == comment:
			continue
		case t.Kind == Quoted || t.Kind == String:
			t.Text = strings.ReplaceAll(t.Text[1:len(t.Text)-1], last+last, last)
		case t.Is(")") && len(open) > 1:
			open = open[:len(open)-1]
		}
		if t.Depth, t.Within = len(open)-1, open[len(open)-1]; t.Is("(") {
			open = append(open, schema.Fold(all.At(len(all)-1).Text))
		}
		all = append(all, t)
	}
	return all
}

// OneLine returns SQL with no comments, and single spaces between its tokens.
func OneLine(sql string) string {
	var line strings.Builder
	all := Cut(sql)
	for i, t := range all {
		if i > 0 && all[i-1].End < t.Start {
			line.WriteByte(' ')
		}
		line.WriteString(sql[t.Start:t.End])
	}
	return line.String()
}
