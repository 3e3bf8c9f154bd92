package tabular

import (
	"bufio"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// delimiters are in the order of their names.
const delimiters = ",;\t| "

var delimiterNames = []string{"comma", "semicolon", "tab", "pipe", "spaces"}

// readDelimited reads CSV and its kin. Package csv would not do: it cannot tell
// "" from an empty cell, takes no lone CR for a line end, and has no limit on a row.
func (t *Table) readDelimited(l *lines) {
	t.delimiter = t.chooseDelimiter(l)
	s, g := &splitter{lines: l, delimiter: t.delimiter}, &grid{t: t}
	if t.delimiter == ' ' {
		s.aligned = findAlignment(l.ahead, t.settings.headerLine > 0)
	}
	for s.split() {
		g.add(s.record)
	}
	g.finish()
}

// sepLine is how Excel states the delimiter.
var sepLine = regexp.MustCompile(`^"*sep=[\t -!#-~]"*$`)

// chooseDelimiter takes the one that gives most lines the same number of cells.
func (t *Table) chooseDelimiter(l *lines) byte {
	given := slices.Index(delimiterNames, t.settings.Delimiter)
	if len(l.ahead) > 0 && sepLine.MatchString(l.ahead[0]) {
		if line, _ := l.next(); given < 0 {
			return line[strings.IndexByte(line, '=')+1]
		}
	}
	if given >= 0 {
		return delimiters[given]
	}
	fits := []fit{t.try('\t', l.ahead), t.try(';', l.ahead), t.try(',', l.ahead), t.try('|', l.ahead)}
	slices.SortStableFunc(fits, func(a, b fit) int { return b.score - a.score })
	best := fits[0]
	// In aligned columns a comma is part of a cell, so the header has none.
	if best.score < 2*best.rows+1 {
		a := findAlignment(l.ahead, t.settings.headerLine > 0)
		if padded := len(phrases(a.header)) > 1; a.fitsAll && (!best.named || padded && !strings.Contains(a.header[0].rest, string(best.delimiter))) {
			return ' '
		}
	}
	if fits[1].score == best.score && best.score > 0 && best.delimiter != '\t' {
		a, b := delimiterNames[strings.IndexByte(delimiters, best.delimiter)], delimiterNames[strings.IndexByte(delimiters, fits[1].delimiter)]
		t.stop(0, fmt.Sprintf("the cells could be split at each %s or at each %s", a, b), fmt.Sprintf("add --delimiter %s or --delimiter %s", a, b))
	}
	return cmp.Or(best.delimiter, ',')
}

// A fit is how well a delimiter explains some lines.
type fit struct {
	delimiter byte
	// score has two points for each of the rows that it explains, and one if it is named.
	score, rows int
	// named says that the rows start with one that could be a header.
	named bool
}

func (t *Table) try(delimiter byte, sample []string) (best fit) {
	s := &splitter{lines: &lines{t: t, scanner: bufio.NewScanner(strings.NewReader("")), ahead: slices.Clone(sample)}, delimiter: delimiter}
	rows, headed, all := map[int]int{}, map[int]bool{}, 0
	for more := true; more; {
		err := t.attempt(func() { more = s.split() })
		if width := len(s.cells); err == nil && more && s.filled() > 0 && !s.remark() {
			if all++; rows[width] == 0 || !headed[width] && all < 5 {
				headed[width] = s.wordy()
			}
			rows[width]++
		}
	}
	for width, n := range rows {
		f := fit{delimiter, 2 * n, all, headed[width] && 2*n >= all}
		if f.named {
			f.score++
		}
		if width > 1 && f.score > best.score {
			best = f
		}
	}
	return best
}

// A splitter cuts lines into cells.
type splitter struct {
	lines     *lines
	delimiter byte
	aligned   *alignment
	// record is the last that was split, and size the bytes of its lines.
	record
	size int
}

// isRule finds the lines that Markdown and database shells draw around a table.
var isRule = regexp.MustCompile("^(```\\w*|[-+|=: ]*(---|===)[-+|=: ]*|\\(\\d+ rows?( affected)?\\)) *$").MatchString

// split moves to the next record, if there is one.
func (s *splitter) split() bool {
	line, ok := s.lines.next()
	for ok && isRule(line) {
		line, ok = s.lines.next()
	}
	s.line, s.cells, s.size = s.lines.number, s.cells[:0], 0
	if s.weigh(line); s.aligned != nil {
		s.cells, _ = s.aligned.split(line)
		return ok
	}
	for more := ok; more; {
		s.lines.t.limitColumns(s.line, len(s.cells))
		var c cell
		if rest, opens := strings.CutPrefix(strings.TrimLeft(line, " "), `"`); opens {
			c, line, more = s.quotedCell(rest)
		} else {
			c, line, more = s.bareCell(line)
		}
		s.cells = append(s.cells, c)
	}
	return ok
}

func (s *splitter) weigh(line string) {
	if s.size += len(line) + 1; s.lines.cut || s.size > MaxRowBytes+1 {
		refuse(s.lines.t.rowTooLong(s.line))
	}
}

// bareCell returns the cell that a line starts with, and what follows its delimiter.
func (s *splitter) bareCell(line string) (c cell, rest string, more bool) {
	field, rest, more := strings.Cut(line, string(s.delimiter))
	if c = bareCell(field); strings.IndexByte(c.text, 0) >= 0 {
		s.lines.t.stop(s.line, "the line holds a NUL byte, so the file is not text", otherFormatAdvice)
	}
	return c, rest, more
}

// quotedCell does the same for a cell whose opening quote came just before line.
func (s *splitter) quotedCell(line string) (_ cell, rest string, more bool) {
	const advice = `put double quotes around a cell that holds one, and write it twice: "a ""b"" c"`
	var content strings.Builder
	for opened := line; ; {
		part, after, closed := strings.Cut(line, `"`)
		content.WriteString(part)
		switch {
		case !closed:
			if line, more = s.lines.next(); !more {
				s.lines.t.stop(s.line, "a quote opens here and is never closed", advice)
			}
			s.weigh(line)
			content.WriteByte('\n')
		case strings.HasPrefix(after, `"`):
			content.WriteByte('"')
			line = after[1:]
		default:
			between, rest, more := strings.Cut(after, string(s.delimiter))
			if trim(between) == "" {
				return cell{content.String(), quoted}, rest, more
			} else if s.delimiter != '\t' || s.lines.number != s.line {
				s.lines.t.stop(s.line, fmt.Sprintf("%.20q follows a cell's closing quote", between), advice)
			}
			// Many programs that write tabs know nothing of quotes.
			return s.bareCell(`"` + opened)
		}
	}
}
