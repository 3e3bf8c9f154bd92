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
	clockPattern   = `(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)? ?(?:([a-z]{1,4})|(?:utc|gmt)?([-+]\d\d):?(\d\d)?(?: [a-z]{3,4}| \(.*\))?)?`
)

var (
	datePattern = regexp.MustCompile(`^` + weekdayPattern + dayPattern + `(?:(?:t|,? +| at |:)` + clockPattern + `)?$`)
	// yearLast is the order of Unix's date, which has the clock before the year.
	yearLast = regexp.MustCompile(`^([a-z]{3} [a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})( [-+]\d{4})?$`)
	// offsets has the names of zones that stand for one offset. CST and IST do not.
	offsets = map[string]string{
		"z": "Z", "utc": "Z", "gmt": "Z", "wet": "Z", "west": "+01:00", "cet": "+01:00", "cest": "+02:00", "eet": "+02:00", "eest": "+03:00",
		"msk": "+03:00", "jst": "+09:00", "kst": "+09:00", "aest": "+10:00", "aedt": "+11:00", "nzst": "+12:00", "nzdt": "+13:00",
		"edt": "-04:00", "est": "-05:00", "cdt": "-05:00", "mdt": "-06:00", "mst": "-07:00", "pdt": "-07:00", "pst": "-08:00",
	}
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
	if len(s) < len("1/2/26") || len(s) > 128 || !strings.ContainsAny(s, "0123456789") {
		return d, false
	}
	// A web server's log has brackets around the time.
	if s = strings.ToLower(plainSpaces.Replace(s)); s[0] == '[' && s[len(s)-1] == ']' && strings.Contains(s, ":") {
		s = s[1 : len(s)-1]
	}
	if digitsAt(s) == 0 {
		s = yearLast.ReplaceAllString(s, "$1 $2 $4 $3$5")
	}
	m := datePattern.FindStringSubmatch(s)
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
		d.doubtful = m[5] == "" && (len(m[4]) != 4 && (m[2] == "." || m[2] == "-" && d.order == "") || d.isBuild(m[2]))
	}
	if m[5] != "" {
		if d.clock, ok = isoClock(m[5:]); !ok {
			return d, false
		}
	}
	return d, slices.ContainsFunc(orders, func(order string) bool { return d.in(order) != "" })
}

func isDate(s string) bool {
	_, ok := parseDate(s)
	return ok
}

// isBuild finds the versions that end in four digits: 4.12.1007 has no likely year, and dates with dots start with the day.
func (d date) isBuild(separator string) bool {
	last := d.parts[2]
	if len(last) != 4 || last == "9999" || last == "0001" {
		return false
	}
	return last < "1000" || separator != "/" && (last < "1800" || last > "2199") || separator == "." && len(d.parts[0]) == 1 && d.in("dmy") == ""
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
	if m[6] != "" {
		clock += m[6] + ":" + cmp.Or(m[7], "00")
	}
	return clock + offsets[m[5]], (m[5] == "" || offsets[m[5]] != "") && hour < 24 && m[1] < "60" && m[2] < "60"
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
	if yearDigits%2 == 1 || monthDigits > 2 || dayDigits > 2 || year < 1 || int(at.Month()) != month || at.Day() != day {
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
