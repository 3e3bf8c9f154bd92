package device

import (
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Row maps column names to values. A column that is left out takes its default
// in the schema, or else is NULL. One that is given as the zero Value is NULL.
type Row map[string]Value

// Event is a row, and when it happened by the device's clock. A zero Time means now.
type Event struct {
	Time time.Time
	Row  Row
}

// Value is a SQL value. The zero Value is NULL.
type Value struct{ v value.Value }

// Text returns a string. Queries see it in Unicode's NFC, with accents joined to their letters.
func Text(s string) Value { return Value{value.Text(s)} }

// Int returns an integer.
func Int(i int64) Value { return Value{value.Int(i)} }

// Real returns a floating-point number, or NULL for NaN and the infinities.
func Real(f float64) Value { return Value{value.Real(f)} }

// Blob returns a copy of some bytes.
func Blob(b []byte) Value { return Value{value.Blob(b)} }

// Bool returns 1 or 0.
func Bool(b bool) Value {
	if b {
		return Int(1)
	}
	return Int(0)
}
