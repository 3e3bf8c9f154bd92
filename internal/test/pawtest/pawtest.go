// Package pawtest holds what many tests need. It imports nothing of the product.
package pawtest

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// Must returns v, and panics if err is set. It is for set-up that is not under test.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// OK ends the test if err is set.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantError fails the test unless err is set and its text holds each of parts.
func WantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want one with %q", parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("got error %q, want one with %q", err, part)
		}
	}
}

// Soon waits for a condition that other goroutines or processes bring about, and
// reports whether it came. Its deadline only keeps a broken test from hanging.
func Soon(holds func() bool) bool {
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Eventually ends the test unless a condition comes about Soon.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	if !Soon(holds) {
		t.Fatalf("gave up waiting until %s", what)
	}
}

// Testdata returns the path of a file that belongs to others and is kept outside
// the project. It skips the test if PAWPAW_TESTDATA does not name their folder,
// which docs/test-data.md describes.
func Testdata(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("PAWPAW_TESTDATA")
	if dir == "" {
		t.Skipf("set PAWPAW_TESTDATA to the folder that holds %s", name)
	}
	return filepath.Join(dir, name)
}

// Missing skips a test that needs something which is not installed. Under CI it fails the test.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

// SlowWanted reports whether PAWPAW_SLOW asks for the slow tests, and for more cases and trials of the rest.
// Go caches a package's result by the variables that it read, so setting it runs again only the packages that ask.
func SlowWanted() bool { return os.Getenv("PAWPAW_SLOW") != "" }

// Slow skips a test unless the slow ones are wanted. An invariant must also have a test that is not slow.
func Slow(t testing.TB) {
	t.Helper()
	if !SlowWanted() {
		t.Skip("this takes seconds; set PAWPAW_SLOW=1 to run it, as .ci/run does")
	}
}

// Clock moves only when it is told to. It is safe for concurrent use.
type Clock struct{ millis atomic.Int64 }

// NewClock returns a clock at noon on Wednesday, 4 March 2026, in UTC.
func NewClock() *Clock {
	var c Clock
	c.Set(time.Date(2026, time.March, 4, 12, 0, 0, 0, time.UTC))
	return &c
}

// Now returns the clock's time.
func (c *Clock) Now() time.Time { return time.UnixMilli(c.millis.Load()).UTC() }

// Set moves the clock to a time.
func (c *Clock) Set(t time.Time) { c.millis.Store(t.UnixMilli()) }

// Advance moves the clock, backwards if d is negative.
func (c *Clock) Advance(d time.Duration) { c.millis.Add(d.Milliseconds()) }
