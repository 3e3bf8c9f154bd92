// Package duration reads lengths of time as Go writes them, and with days, weeks and words.
package duration

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Duration is text such as "90s", "7d" or "1d12h" in JSON and in flags.
type Duration time.Duration

const day = 24 * time.Hour

var (
	term = regexp.MustCompile(`^([0-9]+\.?[0-9]*|\.[0-9]+) *(\pL+) *`)
	// units has no months or years, which have no one length.
	units = []struct {
		length time.Duration
		names  string
	}{
		{7 * day, "w week weeks"}, {day, "d day days"}, {time.Hour, "h hr hrs hour hours"},
		{time.Minute, "m min mins minute minutes"}, {time.Second, "s sec secs second seconds"},
		{time.Millisecond, "ms"}, {time.Microsecond, "us µs μs"}, {time.Nanosecond, "ns"},
	}
)

// unit returns zero for a name that it does not know. A capital M could be months.
func unit(name string) time.Duration {
	for _, u := range units {
		if name != "M" && strings.Contains(" "+u.names+" ", " "+strings.ToLower(name)+" ") {
			return u.length
		}
	}
	return 0
}

// Parse reads a duration that is not negative. Its units go from large to small.
func Parse(text string) (total time.Duration, _ error) {
	rest, previous := strings.TrimSpace(text), time.Duration(math.MaxInt64)
	if rest == "0" {
		return 0, nil
	}
	for m := term.FindStringSubmatch(rest); m != nil; m = term.FindStringSubmatch(rest) {
		n, _ := strconv.ParseFloat(m[1], 64) // too large a number fails below
		length := unit(m[2])
		part := math.Round(n * float64(length))
		if length == 0 || length >= previous || part+float64(total) >= math.MaxInt64 {
			break
		}
		if total, previous, rest = total+time.Duration(part), length, rest[len(m[0]):]; rest == "" {
			return total, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a duration such as 30m, 24h or 7d", text)
}

// String writes whole days as days.
func (d Duration) String() string {
	if d > 0 && time.Duration(d)%day == 0 {
		return fmt.Sprintf("%dd", int64(time.Duration(d)/day))
	}
	return time.Duration(d).String()
}

// Short is String without the zeros at its end: "16h", not "16h0m0s".
func (d Duration) Short() string {
	return strings.Replace(strings.Replace(d.String(), "h0m0s", "h", 1), "m0s", "m", 1)
}

// Set implements flag.Value.
func (d *Duration) Set(text string) error {
	parsed, err := Parse(text)
	*d = Duration(parsed)
	return err
}

// Type names the value in help text.
func (*Duration) Type() string { return "duration" }

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error { return d.Set(string(text)) }
