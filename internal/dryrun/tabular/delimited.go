package tabular

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var delimiterNames = map[byte]string{'\t': "tab", ';': "semicolon", ',': "comma", '|': "pipe", ' ': "spaces"}

// readDelimited reads CSV and its kin. Package csv would not do: it cannot tell
// "" from an empty cell, takes no lone CR for a line end, and has no limit on a row.
func (t *Table) readDelimited(l *lines) (err error) {
	if t.delimiter, err = t.chooseDelimiter(l); err != nil {
		return err
	}
	s := &splitter{lines: l, delimiter: t.delimiter}
	if t.delimiter == ' ' {
		s.aligned = findAlignment(l.ahead, t.settings.headerLine > 0)
	}
	g := &grid{t: t}
	for {
		r, err := s.next()
		if err != nil {
			return err
		} else if r.cells == nil {
			return g.finish()
		}
		if err := g.add(r); err != nil {
			return err
		}
	}
}

// chooseDelimiter takes the one that gives most lines the same number of cells.
func (t *Table) chooseDelimiter(l *lines) (byte, error) {
	var stated byte
	if len(l.ahead) > 0 {
		// Excel's way to state it.
		if d, ok := strings.CutPrefix(strings.Trim(l.ahead[0], `"`), "sep="); ok && len(d) == 1 && d != `"` {
			stated = d[0]
			l.next()
		}
	}
	for d, name := range delimiterNames {
		if name == t.settings.Delimiter {
			stated = d
		}
	}
	if stated != 0 {
		return stated, nil
	}
	var best fit
	var rival byte
	for _, d := range []byte("\t;,|") {
		switch f := t.try(d, l.ahead); {
		case f.score > best.score:
			best, rival = f, 0
		case f.score == best.score && f.score > 0 && best.delimiter != '\t':
			rival = d
		}
	}
	// In aligned columns a comma is part of a cell, so the header has none.
	if best.score < 2*best.rows+1 {
		a := findAlignment(l.ahead, t.settings.headerLine > 0)
		if a.fitsAll && (!best.named || a.padded && !strings.Contains(a.header[0].rest, string(best.delimiter))) {
			return ' ', nil
		}
	}
	if rival != 0 {
		a, b := delimiterNames[best.delimiter], delimiterNames[rival]
		return 0, t.fault(0, fmt.Sprintf("the cells could be split at each %s or at each %s", a, b), fmt.Sprintf("add --delimiter %s or --delimiter %s", a, b))
	}
	return cmp.Or(best.delimiter, ','), nil
}

// A fit is how well a delimiter explains some lines.
type fit struct {
	delimiter byte
	// score has two points for each of the rows that it explains, and one if it is named.
	score, rows int
	// named says that the rows start with one that could be a header.
	named bool
}

func (t *Table) try(delimiter byte, sample []string) fit {
	s := &splitter{lines: &lines{t: t, ahead: sample}, delimiter: delimiter}
	rows, headed, all := map[int]int{}, map[int]bool{}, 0
	for r, err := s.next(); r.cells != nil || err != nil; r, err = s.next() {
		if width := len(r.cells); err == nil && r.filled() > 0 && !r.remark() {
			if all++; rows[width] == 0 || !headed[width] && all < 5 {
				headed[width] = r.wordy()
			}
			rows[width]++
		}
	}
	best := fit{}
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
	cells     []cell
}

// rule matches the lines that Markdown and database shells draw around a table.
var rule = regexp.MustCompile("^(```\\w*|[-+|=: ]*(---|===)[-+|=: ]*|\\(\\d+ rows?( affected)?\\)) *$")

func isRule(line string) bool {
	return line != "" && strings.IndexByte("`-+|=:( ", line[0]) >= 0 && rule.MatchString(line)
}

// next returns a record that is good until the next call. At the end it has no cells.
func (s *splitter) next() (record, error) {
	line, ok := s.lines.next()
	for ok && isRule(line) {
		line, ok = s.lines.next()
	}
	if !ok {
		return record{}, nil
	}
	start := s.lines.number
	if s.lines.cut {
		return record{}, s.lines.t.rowTooLong(start)
	} else if s.aligned != nil {
		cells, _ := s.aligned.split(line)
		return record{start, cells}, nil
	}
	s.cells = s.cells[:0]
	for size, more := len(line), true; more; {
		if len(s.cells) > MaxColumns {
			return record{}, s.lines.t.tooManyColumns(start)
		}
		if rest, ok := strings.CutPrefix(strings.TrimLeft(line, " "), `"`); ok {
			var err error
			if line, more, err = s.quotedCell(rest, start, &size); err != nil {
				return record{}, err
			}
			continue
		}
		var field string
		field, line, more = strings.Cut(line, string(s.delimiter))
		c := bareCell(field)
		if strings.IndexByte(c.text, 0) >= 0 {
			return record{}, s.lines.t.fault(start, "the line holds a NUL byte, so the file is not text", otherFormatAdvice)
		}
		s.cells = append(s.cells, c)
	}
	return record{start, s.cells}, nil
}

const quoteAdvice = `put double quotes around a cell that holds one, and write it twice: "a ""b"" c"`

// quotedCell adds the cell whose opening quote came just before line, and returns what follows its delimiter.
func (s *splitter) quotedCell(line string, start int, size *int) (rest string, more bool, _ error) {
	t, opened := s.lines.t, line
	var content strings.Builder
	for {
		part, after, closed := strings.Cut(line, `"`)
		content.WriteString(part)
		if closed && !strings.HasPrefix(after, `"`) {
			line = after
			break
		} else if closed {
			content.WriteByte('"')
			line = after[1:]
			continue
		}
		var ok bool
		if line, ok = s.lines.next(); !ok {
			return "", false, t.fault(start, "a quote opens here and is never closed", quoteAdvice)
		}
		if *size += len(line) + 1; *size > MaxRowBytes || s.lines.cut {
			return "", false, t.rowTooLong(start)
		}
		content.WriteByte('\n')
	}
	between, rest, more := strings.Cut(line, string(s.delimiter))
	if trim(between) == "" {
		s.cells = append(s.cells, cell{content.String(), quoted})
		return rest, more, nil
	}
	// Many programs that write tabs know nothing of quotes.
	if s.delimiter != '\t' || s.lines.number != start {
		return "", false, t.fault(start, fmt.Sprintf("%.20q follows a cell's closing quote", between), quoteAdvice)
	}
	field, rest, more := strings.Cut(opened, "\t")
	s.cells = append(s.cells, bareCell(`"`+field))
	return rest, more, nil
}

// A record is a row as the file has it.
type record struct {
	line  int
	cells []cell
}

func (r record) clone() record { return record{r.line, slices.Clone(r.cells)} }

// filled counts the cells that are not empty.
func (r record) filled() (n int) {
	for _, c := range r.cells {
		if c.text != "" {
			n++
		}
	}
	return n
}

// wordy reports whether no cell is a number or a date.
func (r record) wordy() bool { return !slices.ContainsFunc(r.cells, isFigure) }

func isFigure(c cell) bool {
	return c.kind == number || readNumber(c.text, '.').ok || readNumber(c.text, ',').ok || isDate(c.text)
}

// remark reports whether the record starts like a comment.
func (r record) remark() bool { return strings.HasPrefix(r.cells[0].text, "#") }
