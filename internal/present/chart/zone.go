package chart

import (
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// localTime reads a time that is written with an offset from UTC, as the windows of a query with a time zone are.
func localTime(v value.Value) (at time.Time, ok bool) {
	at, err := time.Parse(time.RFC3339, v.Bytes())
	_, offset := at.Zone()
	return at, err == nil && offset != 0
}

// clocks says by whose clocks an axis of times runs.
func (d *dimension) clocks() string {
	for v := range d.positions {
		if _, ok := localTime(v); ok {
			return "local time"
		}
	}
	return "UTC"
}
