package tabular

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A date is a cell's parts, before it is known which is the day.
type date struct {
	parts [3]string
	// order is empty unless the cell itself shows it, by a month's name or a year in front.
	order string
	// clock is empty, or the time of day in ISO 8601 with its zone if it has one.
	clock string
	// doubtful says that this could as well be a version, as 10.11.12 could.
	doubtful bool
}

const (
	weekdayPattern = `(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?`
	dayPattern     = `(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(\. ?|[-/ 年])(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[.,] ?|[-/ 月])(\d{1,4})日?`
	clockPattern   = `(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)? ?(?:(z|utc|gmt)|(?:utc|gmt)?([-+]\d\d):?(\d\d)?(?: [a-z]{3,4})?)?`
)

var (
	datePattern = regexp.MustCompile(`^` + weekdayPattern + dayPattern + `(?:(?:t|,? +| at )` + clockPattern + `)?$`)
	plainSpaces = strings.NewReplacer("\u00a0", " ", "\u202f", " ")
)

func monthNumber(name string) string {
	for m := time.January; m <= time.December; m++ {
		if strings.HasPrefix(strings.ToLower(m.String()), name) {
			return strconv.Itoa(int(m))
		}
	}
	return ""
}

// parseDate accepts only what is a real date in at least one order.
func parseDate(s string) (d date, ok bool) {
	if len(s) < len("1/2/26") || len(s) > 64 {
		return d, false
	}
	m := datePattern.FindStringSubmatch(strings.ToLower(plainSpaces.Replace(s)))
	if m == nil {
		return d, false
	}
	d.parts = [3]string{m[1], m[3], m[4]}
	switch {
	case digitsAt(m[1]) == 0:
		d.order, d.parts[0] = "mdy", monthNumber(m[1])
	case digitsAt(m[3]) == 0:
		if d.order, d.parts[1] = "dmy", monthNumber(m[3]); len(m[1]) == 4 {
			d.order = "ymd"
		}
	case m[2] == " ":
		return d, false
	default:
		if len(m[1]) == 4 {
			d.order = "ymd"
		}
		// Only 31.01.2026 and 1/31/26 are dates beyond doubt.
		d.doubtful = m[5] == "" && len(m[4]) != 4 && (m[2] == "." || m[2] == "-" && d.order == "")
	}
	if m[5] != "" {
		if d.clock, ok = isoClock(m[5:]); !ok {
			return d, false
		}
	}
	return d, slices.ContainsFunc(orders, func(order string) bool { return d.in(order) != "" })
}

// isoClock takes the groups of clockPattern.
func isoClock(m []string) (string, bool) {
	hour, _ := strconv.Atoi(m[0])
	if half := m[4]; half != "" {
		if hour > 12 {
			return "", false
		} else if hour %= 12; half == "pm" {
			hour += 12
		}
	}
	clock := fmt.Sprintf("%02d:%s:%s", hour, m[1], cmp.Or(m[2], "00"))
	if m[3] != "" {
		clock += "." + m[3]
	}
	if m[5] != "" {
		clock += "Z"
	} else if m[6] != "" {
		clock += m[6] + ":" + cmp.Or(m[7], "00")
	}
	return clock, hour < 24 && m[1] < "60" && m[2] < "60"
}

var orders = []string{"dmy", "mdy", "ymd"}

// in returns the date in ISO 8601, or "" if there is no such day in that order.
func (d date) in(order string) string {
	order = cmp.Or(d.order, order)
	part := func(letter byte) (digits, n int) {
		s := d.parts[strings.IndexByte(order, letter)]
		n, _ = strconv.Atoi(s)
		return len(s), n
	}
	yearDigits, year := part('y')
	monthDigits, month := part('m')
	dayDigits, day := part('d')
	if yearDigits == 2 {
		// As in POSIX, 69 is 1969 and 68 is 2068.
		year = 1969 + (year+31)%100
	}
	at := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if yearDigits%2 == 1 || monthDigits > 2 || dayDigits > 2 || year < 1000 || int(at.Month()) != month || at.Day() != day {
		return ""
	}
	return strings.TrimSpace(at.Format(time.DateOnly) + " " + d.clock)
}

// isISO reports whether SQLite's date functions read a cell as it is. It is the quick path.
func isISO(s string) bool {
	fits := func(s, shape string) bool {
		for i := 0; i < len(shape); i++ {
			if i == len(s) || s[i] != shape[i] && (shape[i] != '0' || s[i] < '0' || s[i] > '9') {
				return false
			}
		}
		return true
	}
	if day := fits(s, "0000-00-00"); !day || len(s) == 10 {
		return day
	}
	if s[10] != 'T' && s[10] != ' ' || !fits(s[11:], "00:00") {
		return false
	}
	if s = s[16:]; fits(s, ":00.0") {
		s = s[4+digitsAt(s[4:]):]
	} else if fits(s, ":00") {
		s = s[3:]
	}
	return s == "" || s == "Z" || len(s) == 6 && (fits(s, "+00:00") || fits(s, "-00:00"))
}

// rewriteDates puts a column of dates in ISO 8601, the one form that SQLite reads and sorts.
func (t *Table) rewriteDates(at int) error {
	c := t.columns[at]
	if t.settings.Dates == "text" {
		return nil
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
			return nil
		}
	}
	if other.seen() {
		if local.count > other.count {
			t.warn(t.line(other.row), "%s is not a date, so the column's dates stay as written, and SQL's date functions will not read them", t.quote(other.row, at))
		}
		return nil
	}
	if c.dates = iso.seen() || local.seen(); !c.dates || !local.seen() && !absent.seen() {
		return nil
	}
	var order string
	if order, c.whichOrder = t.dateOrder(at); order == "" {
		// It is an error only if the column is used.
		return nil
	}
	rewritten := &column{dates: true}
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
	t.columns[at] = rewritten
	return t.memory.spend(int64(max(0, rewritten.text.Len()-c.text.Len())))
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
				fmt.Sprintf("add --dates %s for the first, or --dates %s for the second", left[0], other))
		}
	}
	return left[0], nil
}
