package query

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/query/internal/probe"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

const (
	// guessedBound is for a count that only data can tell.
	guessedBound = 5
	// A count that the SQL limits is kept whole up to the days of a month.
	largestKnownBound = 31
	commentWidth      = 88
)

// A yamlFile is written from the top.
type yamlFile struct{ strings.Builder }

func (f *yamlFile) line(depth int, text string) {
	f.WriteString(strings.Repeat("  ", depth) + text + "\n")
}

func (f *yamlFile) comment(depth int, text string) {
	line := "#"
	for word := range strings.FieldsSeq(text) {
		if line != "#" && 2*depth+len(line)+len(word) >= commentWidth {
			f.line(depth, line)
			line = "#"
		}
		line += " " + word
	}
	f.line(depth, line)
}

// scalar spells a name for a new file, which quotes all but short ASCII ones.
func scalar(name string) string { return spellName(name, !validTable.MatchString(name)) }

func list(names []string) string {
	items := make([]string, len(names))
	for i, name := range names {
		items[i] = scalar(name)
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func (d *draft) write(name string) string {
	var f yamlFile
	f.comment(0, "A first draft. `pawpaw simulate` tries it on a file of your own.")
	if d.guessed {
		f.comment(0, "It was made with no schema, so the columns' types are guesses.")
	}
	if strings.EqualFold(name, "null") {
		name = scalar(name)
	}
	f.line(0, "name: "+name)
	f.line(0, "query:")
	d.writeSQL(&f)
	d.reasons(&f, 1, unused)
	if dimensions := d.named(dimension); len(dimensions) > 0 {
		f.comment(1, "The result has a row for each value of these, called a key. A key that few devices have is withheld.")
		d.reasons(&f, 1, dimension)
		f.line(1, "dimensionCols: "+list(dimensions))
	}
	hasMetrics := d.writeMetrics(&f)
	if d.keys.Most > 1 {
		writeBound(&f, "maxKeysPerDevice", "How many keys one device may add to.", d.keys)
	}
	if d.rows.Most > 1 && hasMetrics {
		writeBound(&f, "maxRowsPerKey", "How many rows one device may add to a key.", d.rows)
	}
	f.line(0, "privacy:")
	f.comment(1, "The enclave adds noise to the totals. A smaller epsilon adds more, and hides more.")
	f.line(1, "centralDP: {epsilon: 1}")
	f.comment(0, "With no schedule, it reads all the rows that devices keep, and collects until it is closed. For a result each day:")
	f.line(0, "# schedule: {window: 24h, repeat: true, collectFor: 3d}")
	return f.String()
}

func (d *draft) writeSQL(f *yamlFile) {
	about, outer := "Each device runs this on its own rows, and the server adds up the answers.", sqltoken.Cut(d.sql).Outer()
	if d.mended {
		about += " HAVING was added so that a device with no rows is not counted."
	} else if outer.Has("having") {
		about += " HAVING tests one device's totals, not those of all."
	}
	if outer.Has("limit") {
		about += " LIMIT keeps each device's first rows. For the result's, read it with --sort and --limit."
	}
	f.comment(1, about)
	f.line(1, "onDeviceQuery: |")
	for line := range strings.SplitSeq(d.sql, "\n") {
		f.line(2, line)
	}
}

// reasons names together the columns that have one.
func (d *draft) reasons(f *yamlFile, depth int, r role) {
	var order []string
	names := map[string][]string{}
	for _, c := range d.columns {
		if c.role != r {
			continue
		}
		if names[c.why] == nil {
			order = append(order, c.why)
		}
		names[c.why] = append(names[c.why], scalar(c.name))
	}
	for _, why := range order {
		f.comment(depth, strings.Join(names[why], ", ")+": "+why+".")
	}
}

func (d *draft) writeMetrics(f *yamlFile) (wrote bool) {
	metrics := slices.DeleteFunc(slices.Clone(d.columns), func(c draftColumn) bool { return c.role != summed && c.role != averaged })
	if len(metrics) == 0 {
		f.comment(1, "With no metricCols, the result counts devices.")
		return false
	}
	f.comment(1, "The result counts devices, and has these. Each one more adds noise to all.")
	f.line(1, "metricCols:")
	for _, r := range []role{summed, averaged} {
		if names := d.named(r); len(names) > 0 {
			d.reasons(f, 2, r)
			f.line(2, string(r)+": "+list(names))
		}
	}
	var shares, open []string
	for _, c := range metrics {
		if c.share {
			shares = append(shares, scalar(c.name)+": [0, 1]")
		} else {
			open = append(open, scalar(c.name))
		}
	}
	if len(open) > 0 {
		f.comment(1, fmt.Sprintf("A column with no `bounds` finds its own, which %s cannot do: they refuse the query. "+
			"To reach them, or for less noise, give each column's range, as in `bounds: {%s: [0, 500]}`.", shippedApps, open[0]))
	}
	if len(shares) > 0 {
		f.comment(1, "A share lies from 0 to 1.")
		f.line(1, "bounds: {"+strings.Join(shares, ", ")+"}")
	}
	return true
}

func writeBound(f *yamlFile, field, meaning string, seen probe.Count) {
	bound, why := seen.Most, " This is the most that the SQL gave on made-up rows. Fewer have less noise, and drop some at random."
	if !seen.Settled || seen.Most > largestKnownBound {
		bound, why = guessedBound, " This is a guess: a device with more keeps this many at random, which biases the result, and a higher bound adds noise. "+
			"`pawpaw simulate --tune` recommends one."
	}
	f.comment(1, meaning+why)
	f.line(1, fmt.Sprintf("%s: %d", field, bound))
}
