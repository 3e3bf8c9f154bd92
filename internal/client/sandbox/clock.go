package sandbox

import (
	"cmp"
	"math"
	"regexp"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// The driver gives SQLite time.Now and time.Local, and has no way to change
// either. So the sandbox replaces the date functions. It takes 'now', 'localtime'
// and 'utc' out of a call's arguments, and leaves the rest to SQLite.

// A clock is the present, and a time zone.
type clock struct {
	now  time.Time
	zone *time.Location
}

// read fills in the defaults. As in SQLite, one statement has one 'now'.
func (c clock) read() clock {
	if c.now.IsZero() {
		c.now = time.Now()
	}
	return clock{c.now, cmp.Or(c.zone, time.Local)}
}

// offset returns how far local time is ahead of UTC at an instant. Both are in milliseconds.
func (c clock) offset(at int64) int64 {
	_, seconds := time.UnixMilli(at).In(c.zone).Zone()
	return int64(seconds) * 1000
}

// toUTC undoes offset. A local time that happens twice or never gets the answer that SQLite gives.
func (c clock) toUTC(local int64) int64 {
	guess := local
	for range 3 {
		guess = local - c.offset(guess)
	}
	return guess
}

// A dateFunction has a time value at the position first, and then modifiers.
type dateFunction struct {
	// plain is the function that SQLite is asked for.
	plain        string
	arity, first int
}

var dateFunctions = map[string]dateFunction{
	"date": {"date", -1, 0}, "time": {"time", -1, 0}, "datetime": {"datetime", -1, 0},
	"julianday": {"julianday", -1, 0}, "unixepoch": {"unixepoch", -1, 0}, "strftime": {"strftime", -1, 1},
	"current_date": {"date", 0, 0}, "current_time": {"time", 0, 0}, "current_timestamp": {"datetime", 0, 0},
	"timediff": {"timediff", 2, 0},
}

// zoned matches a time value that names its zone, which 'utc' then leaves alone.
var zoned = regexp.MustCompile(`:\d\d(\.\d+)?\s*([zZ]|[+-]\d\d:\d\d)\s*$`)

// text returns an argument as the date functions read it: up to a NUL.
func text(v value.Value) string {
	s, _, _ := strings.Cut(v.Bytes(), "\x00")
	return s
}

func is(v value.Value, word string) bool { return schema.SameName(text(v), word) }

func isSubsec(v value.Value) bool { return is(v, "subsec") || is(v, "subsecond") }

// resolve returns a time value that does not ask for the present.
func (c clock) resolve(v value.Value) value.Value {
	if is(v, "now") || isSubsec(v) {
		return value.Text(c.now.UTC().Format("2006-01-02 15:04:05.000Z"))
	}
	return v
}

func (db *database) date(name string, args []value.Value) (value.Value, error) {
	f, c := dateFunctions[name], db.clock
	switch {
	case name == "timediff":
		args[0], args[1] = c.resolve(args[0]), c.resolve(args[1])
		return db.plain.call(name, args)
	case len(args) < f.first:
		return value.Value{}, nil
	case len(args) == f.first:
		args = append(args, value.Text("now"))
	}
	subsec := isSubsec(args[f.first])
	args[f.first] = c.resolve(args[f.first])

	// The call is rewritten in place. At each change of zone, all before it becomes one Unix time.
	call, start, moved, local := args[:f.first+1], args[f.first], false, false
	for _, modifier := range args[f.first+1:] {
		toLocal := is(modifier, "localtime")
		if !toLocal && !is(modifier, "utc") {
			call, subsec = append(call, modifier), subsec || isSubsec(modifier)
			continue
		}
		if already := moved && local == toLocal || !moved && !toLocal && zoned.MatchString(text(start)); already {
			call = append(call, value.Text("+0 seconds")) // some modifiers may only come first
			continue
		}
		seconds, err := db.plain.call("unixepoch", append(call[f.first:], value.Text("subsec")))
		x, valid := seconds.Number()
		if !valid {
			return value.Value{}, err
		}
		at := int64(math.Round(x * 1000))
		if moved, local = true, toLocal; local {
			at += c.offset(at)
		} else {
			at, subsec = c.toUTC(at), false // SQLite's 'utc' forgets 'subsec'
		}
		call = append(call[:f.first], value.Real(float64(at)/1000), value.Text("unixepoch"))
	}
	if subsec {
		call = append(call, value.Text("subsec"))
	}
	return db.plain.call(f.plain, call)
}
