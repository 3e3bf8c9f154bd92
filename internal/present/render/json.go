package render

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"unicode/utf8"
)

// MarshalJSON returns an array of objects, whose members keep the columns' order.
func (t *Table) MarshalJSON() ([]byte, error) {
	names := make([][]byte, len(t.Columns))
	for i, name := range t.Columns {
		names[i] = append(quote(name), ':')
	}
	b := []byte{'['}
	for r, row := range t.Rows {
		if r > 0 {
			b = append(b, ',')
		}
		b = append(b, '{')
		for i, v := range row {
			if i > 0 {
				b = append(b, ',')
			}
			b = append(b, names[i]...)
			// JSON has no infinity, so an interval with no end has null there.
			if x, isNumber := v.Number(); v.IsNull() || math.IsInf(x, 0) {
				b = append(b, "null"...)
			} else if isNumber {
				b = append(b, v.String()...)
			} else {
				b = append(b, quote(v.String())...)
			}
		}
		b = append(b, '}')
	}
	return append(b, ']'), nil
}

// quote also escapes what JSON allows but a terminal acts on.
func quote(s string) []byte {
	encoded, _ := json.Marshal(s) // a string always encodes
	if !bytes.ContainsFunc(encoded, active) {
		return encoded
	}
	var b []byte
	for _, r := range string(encoded) {
		if active(r) && r <= 0xffff {
			b = fmt.Appendf(b, `\u%04x`, r)
		} else {
			b = utf8.AppendRune(b, r)
		}
	}
	return b
}

// WriteJSON writes an indented document.
func WriteJSON[T any](w io.Writer, document T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}
