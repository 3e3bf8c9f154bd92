package tabular

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// A span is some of a line, from one character to just before another.
type span struct {
	cell
	from, to int
}

// An alignment is the header of columns that have spaces between them.
type alignment struct {
	header []span
	// fitsAll says that there are several columns, and that each line of the sample fits them.
	fitsAll bool
}

// words cuts a line at its spaces, but not inside double quotes.
func words(line string) (spans []span) {
	for at := 0; len(spans) <= 4*MaxColumns; {
		rest := strings.TrimLeft(line, " \t")
		if at += len(line) - len(rest); rest == "" {
			break
		}
		end := strings.IndexAny(rest+" ", " \t")
		c := bareCell(rest[:end])
		if closing := strings.Index(rest[1:]+" ", `" `); rest[0] == '"' && closing >= 0 {
			end, c = closing+2, cell{strings.ReplaceAll(rest[1:closing+1], `""`, `"`), quoted}
		}
		width := utf8.RuneCountInString(rest[:end])
		spans, line, at = append(spans, span{c, at, at + width}), rest[end:], at+width
	}
	return spans
}

func join(a, b span) span { return span{cell{a.text + " " + b.text, bare}, a.from, b.to} }

// phrases joins the words that have a single space between them.
func phrases(words []span) (joined []span) {
	for _, w := range words {
		if last := len(joined) - 1; last >= 0 && joined[last].to+1 == w.from {
			joined[last] = join(joined[last], w)
		} else {
			joined = append(joined, w)
		}
	}
	return joined
}

// findAlignment takes for the header the first line that all below it fit.
func findAlignment(sample []string, firstIsHeader bool) *alignment {
	const mostTitleLines = 10
	sample = slices.DeleteFunc(slices.Clone(sample), func(line string) bool { return trim(line) == "" || isRule(line) })
	best, most := &alignment{}, 0
	for i := 0; i < min(len(sample), mostTitleLines) && (i == 0 || !firstIsHeader); i++ {
		header, rows := words(sample[i]), sample[i+1:]
		candidates := [][]span{phrases(header), header}
		if !slices.ContainsFunc(rows, func(row string) bool { return len(words(row)) != len(header) }) {
			candidates = candidates[1:]
		}
		for _, names := range candidates {
			a, fitting := &alignment{header: names}, 0
			if len(names) < 2 || !(record{cells: cellsOf(names)}).wordy() {
				continue
			}
			for _, row := range rows {
				if _, ok := a.split(row); ok {
					fitting++
				}
			}
			if a.fitsAll = fitting == len(rows) && fitting > 0; a.fitsAll {
				return a
			} else if fitting > most {
				best, most = a, fitting
			}
		}
	}
	return best
}

func cellsOf(spans []span) []cell {
	cells := make([]cell, max(1, len(spans)))
	for i, s := range spans {
		cells[i] = s.cell
	}
	return cells
}

// split returns a line's cells, and whether there is one for each column.
func (a *alignment) split(line string) ([]cell, bool) {
	all := words(line)
	if wide := phrases(all); len(wide) == len(a.header) {
		return cellsOf(wide), true
	}
	if placed := a.place(all); placed != nil {
		return cellsOf(placed), true
	}
	return cellsOf(all), len(all) == len(a.header)
}

// place puts words in columns by where they stand, which finds empty cells and
// cells with spaces. Each cell must start or end where its column's name does.
func (a *alignment) place(words []span) []span {
	placed := make([]span, len(a.header))
	for i, name := range a.header {
		// The cell runs over single spaces, up to a word that stands under the next name.
		n := 0
		for n < len(words) && (n == 0 && words[0].from < name.to || n > 0 && words[n-1].to+1 == words[n].from) &&
			(i+1 == len(a.header) || words[n].to <= a.header[i+1].from) {
			if n++; words[n-1].to == name.to && words[0].from != name.from {
				break
			}
		}
		if n == 0 {
			continue
		}
		if placed[i], words = phrases(words[:n])[0], words[n:]; placed[i].from != name.from && placed[i].to != name.to {
			return nil
		}
	}
	if len(words) > 0 {
		return nil
	}
	return placed
}
