package query

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// text returns a scalar as it was written, whatever type YAML would give it.
func (n node) text() string {
	switch a := n.ast.(type) {
	case *ast.LiteralNode:
		return a.Value.Value
	case ast.ScalarNode:
		return a.GetToken().Value
	case nil:
		n.fail(n.name()+" needs a value", "")
	default:
		n.fail(n.name()+" must be a single value", "")
	}
	return ""
}

func (n node) textOr(fallback string) string {
	if n.absent() {
		return fallback
	}
	return n.text()
}

func (n node) quoted() bool {
	kind := n.ast.GetToken().Type
	return kind == token.SingleQuoteType || kind == token.DoubleQuoteType
}

// lineOf returns the line of the file that holds a byte of n's text. YAML may
// have folded the lines, so it counts the characters that are not white space.
func (n node) lineOf(offset int) int {
	start := n.ast.GetToken().Position
	lines := strings.Split(n.doc.text, "\n")
	line, skip := start.Line, start.Column-1
	if _, block := n.ast.(*ast.LiteralNode); block {
		line, skip = line+1, 0
	} else if n.quoted() {
		skip++
	}
	visible := func(runes []rune) (count int) {
		for _, r := range runes {
			if !unicode.IsSpace(r) {
				count++
			}
		}
		return count
	}
	for left := visible([]rune(n.text()[:min(offset, len(n.text()))])); line <= len(lines); line, skip = line+1, 0 {
		runes := []rune(lines[line-1])
		if left -= visible(runes[min(max(skip, 0), len(runes)):]); left < 0 {
			return line
		}
	}
	return n.line
}

var decimalNumber = regexp.MustCompile(`^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$`)

// parseNumber returns NaN for anything but a finite decimal number.
func parseNumber(text string) float64 {
	x, err := strconv.ParseFloat(text, 64)
	if err != nil || !decimalNumber.MatchString(text) {
		return math.NaN()
	}
	return x
}

func (n node) number() float64 {
	x := parseNumber(n.text())
	if math.IsNaN(x) {
		n.fail(fmt.Sprintf("%s must be a finite number, not %.40q", n.name(), n.text()), "write it like 0.5, 3600 or 1e-8")
	}
	return x
}

// numberIn reads a number from low to high, or returns fallback if there is none.
func (n node) numberIn(low, high, fallback float64, advice string) float64 {
	if n.absent() {
		return fallback
	}
	x := parseNumber(n.text())
	if !(x >= low && x <= high) {
		n.fail(fmt.Sprintf("%s must be a number from %s to %s, not %.40q", n.name(), value.FormatFloat(low), value.FormatFloat(high), n.text()), advice)
		return fallback
	}
	return x
}

// wholeIn is numberIn for whole numbers.
func (n node) wholeIn(low, high, fallback int64, advice string) int64 {
	x := n.numberIn(float64(low), float64(high), float64(fallback), advice)
	if x != math.Trunc(x) {
		n.fail(fmt.Sprintf("%s must be a whole number, not %s", n.name(), n.text()), advice)
	}
	return int64(x)
}

var truthWords = map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}

// choice reads one of some words. The first is the default.
func (n node) choice(words ...string) string {
	text := n.textOr(words[0])
	if word, ok := truthWords[strings.ToLower(text)]; ok && slices.Contains(words, word) {
		return word
	}
	for _, word := range words {
		if strings.EqualFold(text, word) {
			return word
		}
	}
	n.fail(fmt.Sprintf("%s cannot be %.40q", n.name(), text), "write "+strings.Join(words, " or "))
	return words[0]
}

// duration is zero if absent.
func (n node) duration() time.Duration {
	const day, longest = 24 * time.Hour, 3650 * 24 * time.Hour
	if n.absent() {
		return 0
	}
	d, err := duration.Parse(n.text())
	if err != nil || d < time.Second || d > longest {
		n.fail(fmt.Sprintf("%s must be a duration from 1s to %dd, not %.40q", n.name(), longest/day, n.text()), "write it like 30m, 24h or 7d")
		return 0
	}
	return d.Truncate(time.Millisecond)
}
