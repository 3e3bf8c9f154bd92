package tabular

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A Field is a column of a file, such as the one that says whose each row is, or when it happened.
type Field struct {
	t    *Table
	name string
	*column
}

func (t *Table) field(at int) Field { return Field{t, t.Names[at], t.columns[at]} }

// NoFieldError is the error for a name that a file lacks.
type NoFieldError struct{ error }

// Field returns a column, or what a name such as properties.time finds in the JSON of one. Flag gave the name.
func (t *Table) Field(name, flag string) (Field, error) {
	if i := t.Find(name); i >= 0 {
		return t.field(i), t.columns[i].fault
	}
	known := slices.Clone(t.Names)
	for dot := strings.LastIndex(name, "."); dot > 0; dot = strings.LastIndex(name[:dot], ".") {
		outer, inner, found := t.Find(name[:dot]), Field{t, name, &column{json: true}}, false
		for row := 0; outer >= 0 && row < t.Len(); row++ {
			var v cell
			raw, near := member([]byte(t.Cell(row, outer)), t.Names[outer]+".", name[dot+1:])
			if found = found || raw != nil; raw != nil && jsonCell(raw).text != t.settings.Null {
				v = jsonCell(raw)
			} else if row == 0 {
				known = append(known, slices.Sorted(slices.Values(near))...)
			}
			inner.add(v)
		}
		if found {
			inner.look()
			inner.chooseMark(false, false)
			return inner, nil
		}
	}
	advice := hint.Nearest(name, known)
	if t.delimiter != 0 {
		advice += "; if the file has other names, set --header-line or --delimiter"
	}
	return Field{}, NoFieldError{t.fault(0, fmt.Sprintf("there is no column %q for %s", name, flag), advice)}
}

// member follows a path into an object, whose names may have dots of their own. Failing that, it returns the names along the way.
func member(object []byte, prefix, path string) (found []byte, near []string) {
	var members map[string]json.RawMessage
	_ = json.Unmarshal(object, &members) // what is not an object has none
	if found = members[path]; found != nil {
		return found, nil
	}
	for name, raw := range members {
		near = append(near, prefix+name)
		if rest, ok := strings.CutPrefix(path, name+"."); ok && found == nil {
			found, near = member(raw, prefix+name+".", rest)
		}
	}
	return found, near
}

// ID returns a row's cell as it is written, or "" if the row has none.
func (f Field) ID(row int) string {
	switch v := f.at(row); {
	case v.kind == number && !f.json:
		// A float of Parquet or SQLite was never written, and is the same id as its integer.
		return strings.TrimSuffix(v.text, ".0")
	case f.gaps && f.numbers.seen() && f.numeric() && missing(trim(v.text)):
		return ""
	default:
		return v.text
	}
}

// IDWarnings tells of ids that may each stand for several devices.
func (f Field) IDWarnings() []string {
	if f.nullWords.seen() && f.ID(f.nullWords.row) != "" {
		return []string{f.note(f.nullWords.row, "is read as one device; name it with --null if it stands for NULL")}
	} else if f.numeric() && f.rounded.seen() {
		return []string{f.t.note(0, "ids such as %s look rounded, so several devices may count as one; export the ids as text", f.at(f.rounded.row).text)}
	}
	return nil
}

// Quote names a row's cell in a message.
func (f Field) Quote(row int) string {
	return fmt.Sprintf("%.40q in column %q", f.at(row).text, f.name)
}

// refusal and note say something of a row's cell.
func (f Field) refusal(row int, what, advice string) error {
	file := f.t.File
	if after, _ := slices.BinarySearchFunc(f.t.parts, row+1, func(o origin, row int) int { return o.firstRow - row }); after > 0 {
		file = f.t.parts[after-1].file
	}
	return hint.At(file, int(f.t.lines[row]), f.Quote(row)+" "+what, advice)
}

func (f Field) note(row int, what string) string { return f.refusal(row, what, "").Error() }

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
func (f Field) Times(now time.Time) (times []int64, warnings []string, _ error) {
	order, err := f.dateOrder()
	if err = cmp.Or(err, f.doubt); err != nil {
		return nil, nil, err
	}
	t, tomorrow := f.t, now.AddDate(0, 0, 1).UnixMilli()
	times, offsets := slices.Repeat([]int64{NoTime}, t.Len()), zoneOffsets(t.settings.zone, now)
	var filled, hourLike, early sighting
	for row := range times {
		s, r := trim(f.at(row).text), f.read(row)
		at, ok := time.Time{}, false
		if compactDate.MatchString(r.whole) {
			at, ok = t.readTime(r.value.Canonical().String(), order)
		}
		switch {
		case missing(s):
			continue
		case !r.ok:
			if at, ok = t.readTime(s, order); !ok {
				at, ok = t.readTime(offsets.Replace(s), order)
			}
			if !ok && !absurdDate.MatchString(s) {
				return nil, nil, f.NotATime(row)
			}
		case !ok || len(r.whole) == len("2026033118") && t.settings.Dates != "ymd":
			hourLike.see(row, ok)
			at, ok = readStamp(r.value.Canonical())
			early.see(row, ok && at.UnixMilli()+appleEpoch < tomorrow)
		}
		if times[row] = Absurd; ok {
			times[row] = at.UnixMilli()
		}
		filled.see(row, ok)
	}
	if filled.seen() && hourLike.count == filled.count {
		return nil, nil, f.refusal(filled.row, "could be a date with its hour, or Unix seconds", "add --dates ymd for the first, or write the times in milliseconds")
	}
	// As Unix times these would be over 31 years old.
	assumed := t.settings.Epoch == "" && 4*early.count > 3*filled.count
	for row, ms := range times {
		if (assumed || t.settings.Epoch == "apple") && ms > Absurd && f.read(row).ok {
			times[row] += appleEpoch
		}
	}
	if assumed {
		warnings = []string{f.note(early.row, "is read as "+time.UnixMilli(times[early.row]).UTC().Format(time.DateOnly)+
			", counted from 2001 as on Apple's systems; --epoch unix counts from 1970")}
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
func (f Field) NotATime(row int) error {
	if x, _ := f.read(row).value.Number(); isSerial(x) {
		return f.refusal(row, "is not a time", "it looks like a spreadsheet's serial number; format the column as dates, and save it again")
	}
	return f.refusal(row, "is not a time", "write it like 2026-03-31 or 2026-03-31T18:30:00Z, or as Unix time; --time-zone gives the zone of times that have none")
}

// timeLayouts are ISO 8601. Go reads a fraction after any seconds.
var timeLayouts = []string{
	"2006-01-02T15:04:05Z07:00", "2006-01-02T15:04:05", time.DateOnly, "2006-01-02T15:04", "2006-01-02T15:04Z07:00",
	"20060102T150405Z0700", "20060102T150405", "20060102", "2006010215", "200601021504", "20060102150405",
}

// compactDate is YYYYMMDD, with or without a time. Ten digits that start with 19 are Unix seconds.
var compactDate = regexp.MustCompile(`^(20\d{6}(\d\d){0,3}|19\d{6}(\d{4}|\d{6})?)$`)

func (t *Table) readTime(s string, order int) (time.Time, bool) {
	d, _ := parseDate(s)
	s = strings.Replace(cmp.Or(d[order], s), " ", "T", 1)
	for _, layout := range timeLayouts {
		if at, err := time.ParseInLocation(layout, s, t.settings.zone); err == nil {
			return at, true
		}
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
