package tabular

import (
	"math"
	"regexp"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// What Times gives for a row that has no time, and for one with a number or a date that no clock shows.
const (
	NoTime = math.MinInt64 + iota
	Absurd
)

// appleEpoch is 1 January 2001, from which Apple's systems count.
const appleEpoch = 978_307_200_000

// absurdDate matches what databases and JavaScript write for a time that was never set, or has overflowed.
var absurdDate = regexp.MustCompile(`^(0+[-/.]0+[-/.]0+|0000-|[-+]?\d{5,}-\d\d-\d\d|-\d+-\d\d-\d\d|Invalid Date$)| BC$`)

// Times reads the field as Unix milliseconds. Now is needed to tell from which year numbers count.
func (f *Field) Times(now time.Time) (times []int64, warnings []string, _ error) {
	t, column := f.t, f.column
	order, err := t.dateOrder(column)
	if err != nil {
		return nil, nil, err
	}
	p := &t.columns[column].profile
	if p.doubt != nil {
		return nil, nil, p.doubt
	}
	times, offsets := make([]int64, t.Len()), zoneOffsets(t.settings.zone, now)
	var filled, hourLike, stamps, early sighting
	for row := range times {
		s := trim(t.Cell(row, column))
		if times[row] = NoTime; missing(s) {
			continue
		}
		r := reading{}
		if !isISO(s) {
			r = p.read(t.columns[column].at(row))
		}
		at, ok := t.readCompact(r.value.Canonical())
		switch {
		case !r.ok:
			if at, ok = t.readTime(s, order); !ok {
				at, ok = t.readTime(offsets.Replace(s), order)
			}
			if !ok && !absurdDate.MatchString(s) {
				return nil, nil, f.NotATime(row)
			}
		case !ok:
			if hour, err := time.ParseInLocation("2006010215", s, t.settings.zone); err == nil && strings.HasPrefix(s, "20") {
				if hourLike.see(row); t.settings.Dates == "ymd" {
					times[row] = hour.UnixMilli()
					continue
				}
			}
			if at, ok = readStamp(r.value.Canonical()); ok {
				if stamps.see(row); at.UnixMilli()+appleEpoch < now.AddDate(0, 0, 1).UnixMilli() {
					early.see(row)
				}
			}
		}
		if times[row] = Absurd; ok {
			times[row] = at.UnixMilli()
			filled.see(row)
		}
	}
	if filled.seen() && hourLike.count == filled.count {
		return nil, nil, t.fault(t.line(filled.row), t.quote(filled.row, column)+" could be a date with its hour, or Unix seconds", "add --dates ymd for the first, or write the times in milliseconds")
	}
	// As Unix times these would be over 31 years old.
	assumed := t.settings.Epoch == "" && 4*early.count > 3*filled.count
	if !assumed && t.settings.Epoch != "apple" {
		return times, nil, nil
	}
	for row, ms := range times {
		if ms > Absurd && p.read(t.columns[column].at(row)).ok {
			times[row] += appleEpoch
		}
	}
	if assumed {
		warnings = []string{t.note(t.line(early.row), "%s is read as %s, counted from 2001 as on Apple's systems; --epoch unix counts from 1970",
			t.quote(early.row, column), time.UnixMilli(times[early.row]).UTC().Format(time.DateOnly))}
	}
	return times, warnings, nil
}

// zoneOffsets spells out a zone's own names, such as CST, which mean other offsets elsewhere.
func zoneOffsets(zone *time.Location, now time.Time) *strings.Replacer {
	a, b := time.Date(now.Year(), time.January, 1, 0, 0, 0, 0, zone), time.Date(now.Year(), time.July, 1, 0, 0, 0, 0, zone)
	return strings.NewReplacer(a.Format(" MST"), a.Format(" -0700"), b.Format(" MST"), b.Format(" -0700"))
}

// isSerial reports whether a spreadsheet would show a number as a day from 1982 to 2064.
func isSerial(x float64) bool { return x > 30_000 && x < 60_000 }

// NotATime returns the error for a row whose time cannot be read.
func (f *Field) NotATime(row int) error {
	t, column := f.t, f.column
	advice := "write it like 2026-03-31 or 2026-03-31T18:30:00Z, or as Unix time; --time-zone gives the zone of times that have none"
	if x, _ := t.columns[column].profile.read(t.columns[column].at(row)).value.Number(); isSerial(x) {
		advice = "it looks like a spreadsheet's serial number; format the column as dates, and save it again"
	}
	return t.fault(t.line(row), t.quote(row, column)+" is not a time", advice)
}

// timeLayouts are ISO 8601. Go reads a fraction after any seconds.
var timeLayouts = []string{
	"2006-01-02T15:04:05Z07:00", "2006-01-02T15:04:05", time.DateOnly, "2006-01-02T15:04", "2006-01-02T15:04Z07:00",
	"20060102T150405Z0700", "20060102T150405",
}

func (t *Table) readTime(s, order string) (time.Time, bool) {
	if !isISO(s) {
		if d, ok := parseDate(s); ok {
			s = d.in(order)
		}
	}
	s = strings.Replace(s, " ", "T", 1)
	layouts := timeLayouts
	if len(s) == len(time.DateOnly) {
		layouts = layouts[2:]
	} else if len(s) > 16 && !strings.ContainsAny(s[16:], "Z+-") {
		layouts = layouts[1:]
	}
	for _, layout := range layouts {
		if at, err := time.ParseInLocation(layout, s, t.settings.zone); err == nil {
			return at, true
		}
	}
	return time.Time{}, false
}

// readCompact reads YYYYMMDD, with or without a time.
func (t *Table) readCompact(v value.Value) (time.Time, bool) {
	const compact = "20060102150405"
	if s := v.String(); (len(s) == 8 || len(s) == 12 || len(s) == 14) && (strings.HasPrefix(s, "19") || strings.HasPrefix(s, "20")) && v.Kind() == value.KindInt {
		at, err := time.ParseInLocation(compact[:len(s)], s, t.settings.zone)
		return at, err == nil
	}
	return time.Time{}, false
}

// readStamp reads Unix time in seconds down to nanoseconds. Within the years that it
// accepts, no two of these have the same size, and none that of a compact date.
func readStamp(v value.Value) (time.Time, bool) {
	// From 1980 to 2100.
	const first, last = 315_532_800, 4_102_444_800
	x, _ := v.Number()
	for _, perSecond := range []int64{1, 1e3, 1e6, 1e9} {
		switch seconds := x / float64(perSecond); {
		case seconds < first || seconds >= last:
		case v.Kind() == value.KindInt:
			return time.Unix(0, v.Int()*(1e9/perSecond)), true
		default:
			return time.UnixMilli(int64(math.Round(seconds * 1000))), true
		}
	}
	return time.Time{}, false
}
