// Package duration reads lengths of time as Go writes them, and with days or weeks in front.
package duration

import (
	"fmt"
	"regexp"
	"strconv"
	"time"
)

// Duration is text such as "90s", "7d" or "1d12h" in JSON and in flags.
type Duration time.Duration

var leadingDays = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)([dw])(.*)$`)

// Parse reads a duration.
func Parse(text string) (time.Duration, error) {
	inHours := text
	if m := leadingDays.FindStringSubmatch(text); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // too large a number fails below
		inHours = fmt.Sprintf("%fh%s", n*map[string]float64{"d": 24, "w": 7 * 24}[m[2]], m[3])
	}
	d, err := time.ParseDuration(inHours)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a duration such as 30m, 24h or 7d", text)
	}
	return d, nil
}

// String writes whole days as days.
func (d Duration) String() string {
	const day = Duration(24 * time.Hour)
	if d > 0 && d%day == 0 {
		return fmt.Sprintf("%dd", int64(d/day))
	}
	return time.Duration(d).String()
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
