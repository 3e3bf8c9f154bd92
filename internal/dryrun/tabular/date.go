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

var orders = []string{"dmy", "mdy", "ymd"}

// A date is a cell in ISO 8601, as each of the orders reads it. It is empty where there is no such day.
type date [3]string

const (
	weekdayPattern = `(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?`
	dayPattern     = `(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(\. ?|[-/ 年])(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[.,] ?|[-/ 月])(\d{1,4})日?`
	clockPattern   = `(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)? ?(?:([a-z]{1,4})|(?:utc|gmt)?([-+]\d\d):?(\d\d)?(?: [a-z]{3,4}| \(.*\))?)?`
)

var (
	datePattern = regexp.MustCompile(`^` + weekdayPattern + dayPattern + `(?:(?:t|,? +| at |:)` + clockPattern + `)?$`)
	// isISO reports whether SQLite's date functions read a cell as it is.
	isISO = regexp.MustCompile(`^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?$`).MatchString
	// yearLast is the order of Unix's date, which has the clock before the year.
	yearLast = regexp.MustCompile(`^([a-z]{3} [a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})( [-+]\d{4})?$`)
	// offsets has the names of zones that stand for one offset. CST and IST do not.
	offsets = map[string]string{
		"z": "Z", "utc": "Z", "gmt": "Z", "wet": "Z", "west": "+01:00", "cet": "+01:00", "cest": "+02:00", "eet": "+02:00", "eest": "+03:00",
		"msk": "+03:00", "jst": "+09:00", "kst": "+09:00", "aest": "+10:00", "aedt": "+11:00", "nzst": "+12:00", "nzdt": "+13:00",
		"edt": "-04:00", "est": "-05:00", "cdt": "-05:00", "mdt": "-06:00", "mst": "-07:00", "pdt": "-07:00", "pst": "-08:00",
	}
)

// parseDate reads a cell in every order. A doubtful one could as well be a version, as 10.11.12 could.
func parseDate(s string) (d date, doubtful bool) {
	if s = trim(s); isISO(s) {
		return same(s), false
	} else if len(s) < len("1/2/26") || len(s) > 128 || strings.Trim(s, "0123456789") == "" {
		return d, false
	}
	// A web server's log has brackets around the time.
	if s = strings.ToLower(strings.Map(plainCharacters, s)); s[0] == '[' && s[len(s)-1] == ']' && strings.Contains(s, ":") {
		s = s[1 : len(s)-1]
	}
	if digitsAt(s) == 0 {
		s = yearLast.ReplaceAllString(s, "$1 $2 $4 $3$5")
	}
	m := datePattern.FindStringSubmatch(s)
	if m == nil {
		return d, false
	}
	first, separator, middle, last := m[1], m[2], m[3], m[4]
	clock, ok := isoClock(m[5:])
	named := digitsAt(first) == 0 || digitsAt(middle) == 0
	switch {
	case !ok || separator == " " && !named:
	case digitsAt(first) == 0:
		d = same(isoDay(last, first, middle, clock))
	case len(first) == 4:
		d = same(isoDay(first, middle, last, clock))
	case named:
		d = same(isoDay(last, middle, first, clock))
	default:
		d = date{isoDay(last, middle, first, clock), isoDay(last, first, middle, clock), isoDay(first, middle, last, clock)}
	}
	// Only 31.01.2026 and 1/31/26 are dates beyond doubt.
	short := len(last) != 4 && (separator == "." || separator == "-" && len(first) != 4)
	// Some versions end in four digits: 4.12.1007 has no likely year, and dates with dots start with the day.
	build := len(last) == 4 && last != "9999" && last != "0001" &&
		(last < "1000" || separator != "/" && (last < "1800" || last > "2199") || separator == "." && len(first) == 1 && d[0] == "")
	return d, !named && clock == "" && (short || build)
}

func same(iso string) date { return date{iso, iso, iso} }

func isDate(s string) bool {
	d, _ := parseDate(s)
	return d != date{}
}

// isoDay returns "" if there is no such day. As in POSIX, the year 69 is 1969 and 68 is 2068.
func isoDay(year, month, day, clock string) string {
	layout := "2006 1 2"
	if len(year) == 2 {
		layout = "06 1 2"
	}
	for m := time.January; m <= time.December && digitsAt(month) == 0; m++ {
		if strings.HasPrefix(strings.ToLower(m.String()), month) {
			month = strconv.Itoa(int(m))
		}
	}
	if at, err := time.Parse(layout, year+" "+month+" "+day); err == nil && at.Year() > 0 {
		return at.Format(time.DateOnly) + clock
	}
	return ""
}

// isoClock takes the groups of clockPattern, and returns what follows the day.
func isoClock(m []string) (string, bool) {
	hour, err := strconv.Atoi(m[0])
	if half := m[4]; err != nil || half != "" && hour > 12 {
		return "", m[0] == ""
	} else if half != "" {
		hour = hour%12 + 12*strings.Count(half, "p")
	}
	clock := strings.TrimSuffix(fmt.Sprintf(" %02d:%s:%s.%s", hour, m[1], cmp.Or(m[2], "00"), m[3]), ".")
	if m[6] != "" {
		clock += m[6] + ":" + cmp.Or(m[7], "00")
	}
	return clock + offsets[m[5]], (m[5] == "" || offsets[m[5]] != "") && hour < 24 && m[1] < "60" && m[2] < "60"
}

// findDates notes whether a column is one of dates.
func (f Field) findDates() {
	if f.t.settings.Dates == "text" || isVersion(f.name) && !dateName.MatchString(f.name) {
		return
	}
	var dates, local, other sighting
	for row := 0; row < f.t.Len() && other.count <= sampleRows+dates.count; row++ {
		v := f.at(row)
		d, doubtful := parseDate(v.text)
		is := d != date{} && (!doubtful || f.t.settings.Dates != "")
		dates.see(row, is)
		local.see(row, is && d[0] != v.text)
		other.see(row, !is && !missing(trim(v.text)))
	}
	f.dated, f.inISO = dates.seen() && !other.seen(), !local.seen() && !other.seen()
	if other.seen() && local.count > other.count {
		f.warning = f.note(other.row, "is not a date, so the column's dates stay as written, and SQL's date functions will not read them")
	}
}

// dateOrder returns the order that the user gave, or the only one that all of a column's dates allow.
func (f Field) dateOrder() (int, error) {
	left := []int{0, 1, 2}
	if given := slices.Index(orders, f.t.settings.Dates); given >= 0 {
		left = []int{given}
	}
	// twoWay has, for each order, the cells that the other two read differently.
	var twoWay [3]sighting
	for row := 0; row < f.t.Len() && !f.inISO; row++ {
		d, _ := parseDate(f.at(row).text)
		taken := orders[left[0]]
		if left = slices.DeleteFunc(left, func(order int) bool { return d[order] == "" && d != date{} }); len(left) == 0 {
			return 0, f.refusal(row, "is not a date in the order "+taken+", as the column's others are taken to be",
				"write all the dates one way and give it to --dates, or add --dates text to leave them as written")
		}
		for i := range twoWay {
			twoWay[i].see(row, d[(i+1)%3] != d[(i+2)%3])
		}
	}
	for _, other := range left[1:] {
		if s := twoWay[3-left[0]-other]; s.seen() {
			d, _ := parseDate(f.at(s.row).text)
			return 0, f.refusal(s.row, fmt.Sprintf("could be %.10s or %.10s", d[left[0]], d[other]),
				fmt.Sprintf("add --dates %s for the first, --dates %s for the second, or --dates text if it is no date", orders[left[0]], orders[other]))
		}
	}
	return left[0], nil
}
