package tabular

import (
	"math"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// NoTime is what Times gives for a row that has none.
const NoTime = math.MinInt64

// Times reads a column as Unix milliseconds.
func (t *Table) Times(column int) ([]int64, error) {
	order, err := t.dateOrder(column)
	if err != nil {
		return nil, err
	}
	numbers, err := t.As(column, schema.Real)
	if err != nil {
		return nil, err
	}
	times := make([]int64, t.Len())
	var filled, hourLike sighting
	for row := range times {
		s := trim(t.Cell(row, column))
		if times[row] = NoTime; missing(s) {
			continue
		}
		var at time.Time
		var ok bool
		if v := numbers.Value(row); v.Kind() == value.KindText {
			at, ok = t.readTime(s, order)
		} else {
			if hour, err := time.ParseInLocation("2006010215", s, t.settings.zone); err == nil && strings.HasPrefix(s, "20") {
				if hourLike.see(row); t.settings.Dates == "ymd" {
					times[row] = hour.UnixMilli()
					continue
				}
			}
			at, ok = t.readStamp(v.Canonical())
		}
		if !ok {
			return nil, t.notATime(row, column, numbers.Value(row))
		}
		filled.see(row)
		times[row] = at.UnixMilli()
	}
	if filled.seen() && hourLike.count == filled.count {
		return nil, t.fault(t.line(filled.row), t.quote(filled.row, column)+" could be a date with its hour, or Unix seconds", "add --dates ymd for the first, or write the times in milliseconds")
	}
	return times, nil
}

// isSerial reports whether a spreadsheet would show a number as a day from 1982 to 2064.
func isSerial(x float64) bool { return x > 30_000 && x < 60_000 }

func (t *Table) notATime(row, column int, v value.Value) error {
	advice := "write it like 2026-03-31 or 2026-03-31T18:30:00Z, or as Unix time; --time-zone gives the zone of times that have none"
	if x, _ := v.Number(); isSerial(x) {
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

// readStamp reads YYYYMMDD with or without a time, and Unix time in seconds down
// to nanoseconds. Within the years that it accepts, no two of these have the same size.
func (t *Table) readStamp(v value.Value) (time.Time, bool) {
	const compact = "20060102150405"
	if s := v.String(); (len(s) == 8 || len(s) == 12 || len(s) == 14) && (strings.HasPrefix(s, "19") || strings.HasPrefix(s, "20")) && v.Kind() == value.KindInt {
		at, err := time.ParseInLocation(compact[:len(s)], s, t.settings.zone)
		return at, err == nil
	}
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
