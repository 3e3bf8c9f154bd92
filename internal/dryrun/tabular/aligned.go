package tabular

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// A span is some of a line, from one character to just before another.
type span struct {
	cell
	from, to int
	// rest is the line from the span's start, and size the span's bytes.
	rest string
	size int
}

// An alignment is the header of columns that have spaces between them.
type alignment struct {
	header []span
	// fitsAll says that there are several columns, and that each line of the sample fits them.
	fitsAll bool
	// figures and words count each column's cells in the lines that split in one way only,
	// and astray those of the lines whose cells do not stand under the names.
	figures, words []int
	astray         int
}

const mostWords = 4 * MaxColumns

var quotedWord = regexp.MustCompile(`^"((?:[^"]|"")*)"(?:[ \t]|$)`)

// words cuts a line at its spaces, but not inside double quotes.
func words(line string) (spans []span) {
	for at := 0; len(spans) <= mostWords; {
		rest := strings.TrimLeft(line, " \t")
		if at += len(line) - len(rest); rest == "" {
			break
		}
		end := strings.IndexAny(rest, " \t")
		if end < 0 {
			end = len(rest)
		}
		c := bareCell(rest[:end])
		if m := quotedWord.FindStringSubmatch(rest); m != nil {
			end, c = len(m[1])+len(`""`), cell{strings.ReplaceAll(m[1], `""`, `"`), quoted}
		}
		width := utf8.RuneCountInString(rest[:end])
		spans, line, at = append(spans, span{c, at, at + width, rest, end}), rest[end:], at+width
	}
	return spans
}

// phrases joins the words that have a single space between them.
func phrases(words []span) (joined []span) {
	for _, w := range words {
		if last := len(joined) - 1; last >= 0 && joined[last].to+1 == w.from {
			s := &joined[last]
			s.size = len(s.rest) - len(w.rest) + w.size
			s.cell, s.to = cell{s.rest[:s.size], bare}, w.to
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
			a, fitting, several := &alignment{header: names}, 0, false
			if len(names) < 2 || len(names) > MaxColumns || !(record{cells: cellsOf(names)}).wordy() {
				continue
			}
			a.learn(rows)
			for _, row := range rows {
				if cells, ok := a.split(row); ok {
					fitting, several = fitting+1, several || record{cells: cells}.filled() > 1
				}
			}
			if a.fitsAll = fitting == len(rows) && several; a.fitsAll {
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

func (a *alignment) learn(rows []string) {
	a.figures, a.words = make([]int, len(a.header)), make([]int, len(a.header))
	for _, row := range rows {
		all := words(row)
		cells, placed := phrases(all), a.place(all)
		if len(cells) != len(a.header) {
			if cells = all; len(all) != len(a.header) || slices.ContainsFunc(placed, func(s span) bool { return s.size == 0 }) {
				continue
			}
		}
		if placed == nil {
			a.astray++
		}
		for i, c := range cells {
			if isFigure(c.cell) {
				a.figures[i]++
			} else if !missing(c.text) {
				a.words[i]++
			}
		}
	}
}

// misfits counts the cells that are unlike the others of their columns.
func (a *alignment) misfits(cells []span) (n int) {
	for i, c := range cells {
		switch figure := isFigure(c.cell); {
		case missing(c.text):
		case c.kind == bare && strings.Contains(c.text, " ") && !isDate(c.text) && !slices.ContainsFunc(words(c.text), func(w span) bool { return !isFigure(w.cell) }):
			n++ // numbers that have run together
		case figure && a.figures[i] == 0 && a.words[i] > 0, !figure && a.words[i] == 0 && a.figures[i] > 0:
			n++
		}
	}
	return n
}

// split returns a line's cells, and whether there is one for each column. A value too wide for its
// column pushes the rest out of place, so where they stand counts for less than what they are.
func (a *alignment) split(line string) ([]cell, bool) {
	all := words(line)
	wide, extra := phrases(all), len(all)-len(a.header)
	if len(all) > mostWords || a.header == nil {
		return cellsOf(all), false
	} else if len(wide) == len(a.header) {
		return cellsOf(wide), true
	}
	placed := a.place(all)
	// Where what they are says nothing, they stand under their names unless the file or the line is not aligned.
	loose := a.astray > 0 || len(wide) == 1
	if extra == 0 && (placed == nil || a.misfits(all) < a.misfits(placed) || loose && a.misfits(all) == a.misfits(placed)) {
		return cellsOf(all), true
	}
	// Extra words go to the only column of words that can take them.
	const mostTried = 64 // since each column is tried in turn
	var ways [][]span
	for i := 0; i < len(a.header) && extra > 0 && len(all) <= mostTried && (placed == nil || a.misfits(placed) > 0); i++ {
		if cells := slices.Concat(all[:i], phrases(all[i:i+extra+1]), all[i+extra+1:]); len(cells) == len(a.header) && a.words[i] > 0 && a.misfits(cells) == 0 {
			ways = append(ways, cells)
		}
	}
	if len(ways) == 1 {
		return cellsOf(ways[0]), true
	} else if placed == nil {
		return cellsOf(all), false
	}
	return cellsOf(placed), true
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
