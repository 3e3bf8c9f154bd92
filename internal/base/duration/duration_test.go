package duration_test

import (
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{"90s": 90 * time.Second, "7d": 168 * time.Hour, "1d12h": 36 * time.Hour, "0.5d": 12 * time.Hour, "2w": 336 * time.Hour, "0s": 0,
		"1 day": 24 * time.Hour, "24H": 24 * time.Hour, " 1 hour 30 min": 90 * time.Minute, "1.5ms": 1500 * time.Microsecond, "0": 0} {
		if got, err := duration.Parse(text); got != want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", text, got, err, want)
		}
		if again := pawtest.Must(duration.Parse(duration.Duration(want).String())); again != want {
			t.Errorf("%s reads back as %s", want, again)
		}
	}
	for _, text := range []string{"", "7", "d", "-1d", "1d1d", "1d-1h", "9999999d", "1M", "1 month", "1y", "7d!"} {
		_, err := duration.Parse(text)
		pawtest.WantError(t, err, "not a duration")
	}
}
