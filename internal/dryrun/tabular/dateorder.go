package tabular

import (
	"fmt"
	"slices"
	"strings"
	"sync"
)

// findDates notes whether a column is one of dates.
func (t *Table) findDates(at int) {
	c := t.columns[at]
	if t.settings.Dates == "text" || isVersion(t.Names[at]) && !dateName.MatchString(t.Names[at]) {
		return
	}
	var iso, local, other, absent sighting
	for row := range t.Len() {
		switch v := c.at(row); {
		case v.kind == null:
		case v.kind > text:
			other.see(row)
		case isISO(v.text):
			iso.see(row)
		case missing(trim(v.text)):
			absent.see(row)
		default:
			if d, ok := parseDate(trim(v.text)); ok && (!d.doubtful || t.settings.Dates != "") {
				local.see(row)
			} else {
				other.see(row)
			}
		}
		if other.count > sampleRows+iso.count+local.count {
			return
		}
	}
	switch {
	case other.seen() && local.count > other.count:
		c.warning = t.note(t.line(other.row), "%s is not a date, so the column's dates stay as written, and SQL's date functions will not read them", t.quote(other.row, at))
	case other.seen():
	case local.seen() || iso.seen() && absent.seen():
		c.dates = sync.OnceValues(func() (*column, error) { return t.rewriteDates(at) })
	case iso.seen():
		c.dates = func() (*column, error) { return c, nil }
	}
}

// rewriteDates returns a column of dates in ISO 8601, the one form that SQLite reads and sorts.
func (t *Table) rewriteDates(at int) (*column, error) {
	c := t.columns[at]
	order, err := t.dateOrder(at)
	if err != nil {
		return nil, err
	}
	rewritten := &column{}
	for row := range t.Len() {
		v := c.at(row)
		if s := trim(v.text); missing(s) {
			v = cell{}
		} else if !isISO(v.text) {
			d, _ := parseDate(s)
			v = cell{d.in(order), text}
		}
		rewritten.add(v)
	}
	return rewritten, nil
}

// dateOrder returns the order that the user gave, or the only one that all of a column's dates allow.
func (t *Table) dateOrder(column int) (string, error) {
	left, flag := slices.Clone(orders), t.settings.Dates
	if slices.Contains(orders, flag) {
		left = []string{flag}
	}
	// firstTwoWay has, for each pair of orders, the first row that they read differently.
	firstTwoWay := map[[2]string]int{}
	for row := range t.Len() {
		s := trim(t.Cell(row, column))
		if isISO(s) {
			continue
		}
		d, ok := parseDate(s)
		if !ok || d.order != "" {
			continue
		}
		before := strings.Join(left, " or ")
		if left = slices.DeleteFunc(left, func(order string) bool { return d.in(order) == "" }); len(left) == 0 {
			return "", t.fault(t.line(row), fmt.Sprintf("%s is not a date in the order %s, as the column's others are taken to be", t.quote(row, column), before),
				"write all the dates one way and give it to --dates, or add --dates text to leave them as written")
		}
		for i, a := range left {
			for _, b := range left[i+1:] {
				if _, seen := firstTwoWay[[2]string{a, b}]; !seen && d.in(a) != d.in(b) {
					firstTwoWay[[2]string{a, b}] = row
				}
			}
		}
	}
	for _, other := range left[1:] {
		if row, differ := firstTwoWay[[2]string{left[0], other}]; differ {
			d, _ := parseDate(trim(t.Cell(row, column)))
			return "", t.fault(t.line(row), fmt.Sprintf("%s could be %.10s or %.10s", t.quote(row, column), d.in(left[0]), d.in(other)),
				fmt.Sprintf("add --dates %s for the first, --dates %s for the second, or --dates text if it is no date", left[0], other))
		}
	}
	return left[0], nil
}
