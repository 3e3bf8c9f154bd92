package tabular

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
)

// sampleRows is how many rows are looked at to find the header.
const sampleRows = 50

// A grid makes a table of rows that people may have laid out: with a title
// above the header, empty rows, and the header again further down.
type grid struct {
	t *Table
	// ragged says that a row may leave out its last cells, as in a workbook.
	ragged bool
	// waiting has the first rows, until the header is found.
	waiting []record
	header  []cell
	// named is how many cells the header has up to its last name.
	named int
}

func (g *grid) add(r record) {
	sameText := func(a, b cell) bool { return a.text == b.text }
	switch {
	case r.filled() == 0 || r.line < g.t.settings.headerLine || g.named > 1 && slices.EqualFunc(r.trimmed(len(g.header)), g.header, sameText):
		// It takes no memory, but a bomb of such rows would take time.
		g.t.spend(&g.t.memory, int64(len(r.cells))*cellOverhead)
	case g.header != nil:
		g.addRow(r)
	default:
		if g.waiting = append(g.waiting, record{r.line, slices.Clone(r.cells)}); len(g.waiting) == sampleRows {
			g.finish()
		}
	}
}

// finish finds the header among the waiting rows, if any are left.
func (g *grid) finish() {
	if len(g.waiting) == 0 {
		return
	}
	at := 0
	if g.t.settings.headerLine == 0 {
		at = g.findHeader()
		if r := g.waiting[at]; r.count(isFigure) == r.filled() {
			g.t.stop(r.line, "the first row holds figures, not the names of columns",
				fmt.Sprintf("put a line of names above it; if these are the names, add --header-line %d", r.line))
		}
	}
	header, rows := g.waiting[at], g.waiting[at+1:]
	if at > 0 {
		g.t.warn(header.line, "this line is taken for the header, and what is above it is left out; --header-line chooses another")
	}
	g.header, g.waiting, g.named = header.cells, nil, len(header.trimmed(0))
	for _, c := range header.cells {
		g.t.addColumn(header.line, c.text)
	}
	for _, r := range rows {
		g.add(r)
	}
}

// findHeader takes the first row that is about as full as the table, unless
// the rows just below show it to be a note or a row of headings over the names.
func (g *grid) findHeader() int {
	widths, usual, fullest := map[int]int{}, 0, 0
	for _, r := range g.waiting {
		if widths[len(r.cells)]++; widths[len(r.cells)] > widths[usual] {
			usual = len(r.cells)
		}
	}
	for _, r := range g.waiting {
		if g.ragged || len(r.cells) == usual {
			fullest = max(fullest, r.filled())
		}
	}
	first := slices.IndexFunc(g.waiting, func(r record) bool { return r.names() > fullest/2 })
	if first < 0 {
		return 0
	}
	// Years and dates may be names. Such a header has figures below it, where a note has the real one.
	if r := g.waiting[first]; first+1 < len(g.waiting) && r.filled() == fullest && r.count(isPeriod) > 1 && !g.waiting[first+1].heading() {
		return first
	}
	const mostNotes = 10
	for i := first; i+1 < min(len(g.waiting), first+mostNotes); i++ {
		r, next := g.waiting[i], g.waiting[i+1]
		figuresBelow := !slices.ContainsFunc(g.waiting[i+2:], record.heading) && i+2 < len(g.waiting)
		switch {
		case !r.wordy() || r.names() <= fullest/2 || i > first && !r.heading():
		case r.remark() && (next.remark() || len(r.cells) != usual):
		case figuresBelow && next.heading() && next.filled() > r.filled() && (g.ragged || len(next.cells) == usual):
		default:
			return i
		}
	}
	return first
}

func (g *grid) addRow(r record) {
	cells := r.trimmed(len(g.header))
	switch {
	case g.ragged:
		for len(g.t.columns) < len(cells) {
			g.t.addColumn(r.line, "")
		}
	case len(cells) < g.named && r.remark():
		return
	case len(cells) < g.named || len(cells) > len(g.header):
		advice := "put double quotes around a cell that holds the delimiter"
		if len(cells) < g.named {
			advice = "give each row a cell for each column"
		}
		g.t.stop(r.line, fmt.Sprintf("the row has %d cells, and the header has %d", len(cells), g.named), advice+"; --delimiter and --header-line set the layout")
	}
	g.t.addRow(r.line, cells)
}

var totalLabel = regexp.MustCompile(`(?i)^((grand )?totals?|totale|totaal|sum|summe|gesamt|итого|合计|合計):?$`)

// dropTotal leaves out a last row that is labelled as a total and is one.
func (t *Table) dropTotal() {
	last := t.Len() - 1
	labelled := slices.IndexFunc(t.columns, func(c *column) bool {
		return last >= 2 && c.kinds[last] == bare && totalLabel.MatchString(c.at(last).text)
	})
	// Each of several parts has been looked at by itself.
	if labelled < 0 || t.parts != nil {
		return
	}
	label := t.Cell(last, labelled)
	for row := range last {
		if strings.EqualFold(t.Cell(row, labelled), label) {
			return
		}
	}
	if !slices.ContainsFunc(t.columns, func(c *column) bool { return c.endsInSum('.') || c.endsInSum(',') }) {
		t.warn(int(t.lines[last]), "the last row says %q, but adds up no column, so it counts as data", label)
		return
	}
	t.warn(int(t.lines[last]), "the last row is a total, so it is left out")
	t.lines = t.lines[:last]
	for _, c := range t.columns {
		c.ends, c.kinds = c.ends[:last], c.kinds[:last]
	}
}

func (c *column) endsInSum(mark byte) bool {
	var sum, x float64
	for row := range c.ends {
		sum += x
		x, _ = readNumber(c.at(row).text, mark).value.Number()
	}
	// A sheet shows rounded cells, and adds the exact ones.
	return x != 0 && math.Abs(sum-x) <= 1e-3*math.Abs(x)
}

// A record is a row as the file has it.
type record struct {
	line  int
	cells []cell
}

func (r record) count(is func(cell) bool) (n int) {
	for _, c := range r.cells {
		if c.text != "" && is(c) {
			n++
		}
	}
	return n
}

func (r record) filled() int { return r.count(func(cell) bool { return true }) }

// trimmed leaves out the empty cells at the end, but keeps so many.
func (r record) trimmed(keep int) []cell {
	for len(r.cells) > keep && r.cells[len(r.cells)-1].text == "" {
		r.cells = r.cells[:len(r.cells)-1]
	}
	return r.cells
}

// names counts the columns that a record would name. R and pandas give their index no name.
func (r record) names() int {
	if n := r.filled(); n != len(r.cells)-1 || r.cells[0].text != "" {
		return n
	}
	return len(r.cells)
}

// wordy reports whether no cell is a number or a date.
func (r record) wordy() bool { return !slices.ContainsFunc(r.cells, isFigure) }

// heading reports whether a record is words that could be names, and not a row whose figures are missing.
func (r record) heading() bool {
	gaps := r.count(func(c cell) bool { return missing(c.text) })
	// One NA among many names is North America.
	return r.wordy() && (gaps == 0 || gaps == 1 && r.filled() > 3)
}

// remark reports whether the record starts like a comment.
func (r record) remark() bool { return strings.HasPrefix(r.cells[0].text, "#") }

func isFigure(c cell) bool { return c.kind == number || isNumber(c.text) || isDate(c.text) }

var year = regexp.MustCompile(`^(19|20)\d\d$`)

func isPeriod(c cell) bool { return year.MatchString(c.text) || isDate(c.text) }
