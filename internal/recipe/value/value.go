// Package value is a SQL value, and its form inside a key.
package value

import (
	"cmp"
	"encoding/hex"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"
	"unsafe"

	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Kind is a storage class of SQLite. The numbers are the tags inside a key.
type Kind uint8

// The kinds.
const (
	KindNull Kind = iota
	KindInt
	KindReal
	KindText
	KindBlob
)

// Value is comparable, and its zero value is NULL.
type Value struct {
	kind  Kind
	bits  uint64
	bytes string
}

// Int returns an integer.
func Int(i int64) Value { return Value{kind: KindInt, bits: uint64(i)} }

// Real returns a floating-point number, or NULL for NaN and the infinities.
func Real(f float64) Value {
	if math.IsNaN(f) || math.IsInf(f, 0) {
		return Value{}
	}
	return Value{kind: KindReal, bits: math.Float64bits(f)}
}

// Limit is Real for an end of an interval, which can be infinite. No key or row of a device is.
func Limit(f float64) Value {
	if math.IsInf(f, 0) {
		return Value{kind: KindReal, bits: math.Float64bits(f)}
	}
	return Real(f)
}

// Text returns a string.
func Text(s string) Value { return Value{kind: KindText, bytes: s} }

// Blob returns a copy of some bytes.
func Blob(b []byte) Value { return Value{kind: KindBlob, bytes: string(b)} }

// Borrow returns text or a blob that shares b, and so changes with it.
func Borrow(kind Kind, b []byte) Value {
	return Value{kind: kind, bytes: unsafe.String(unsafe.SliceData(b), len(b))} //nolint:gosec // the caller knows
}

// Clone returns v with content of its own.
func (v Value) Clone() Value {
	v.bytes = strings.Clone(v.bytes)
	return v
}

// Kind returns v's storage class.
func (v Value) Kind() Kind { return v.kind }

// IsNull reports whether v is NULL.
func (v Value) IsNull() bool { return v.kind == KindNull }

// Int returns the integer in a value of KindInt.
func (v Value) Int() int64 { return int64(v.bits) }

// Bytes returns the content of a value of KindText or KindBlob.
func (v Value) Bytes() string { return v.bytes }

// Number returns v if it is an integer or a real.
func (v Value) Number() (float64, bool) {
	if v.kind == KindInt {
		return float64(v.Int()), true
	}
	return math.Float64frombits(v.bits), v.kind == KindReal
}

// String spells v out. NULL is empty, and a blob is written x'00ff'.
func (v Value) String() string {
	switch v.kind {
	case KindInt:
		return strconv.FormatInt(v.Int(), 10)
	case KindReal:
		return FormatFloat(math.Float64frombits(v.bits))
	case KindBlob:
		return "x'" + hex.EncodeToString([]byte(v.bytes)) + "'"
	default:
		return v.bytes
	}
}

// FormatFloat returns the shortest text that reads back as f, with an exponent only at the extremes.
func FormatFloat(f float64) string {
	if math.IsInf(f, 1) {
		return "Inf" // a spreadsheet would take a plus sign for a formula
	}
	if size := math.Abs(f); size != 0 && (size < 1e-6 || size >= 1e21) {
		return strings.Replace(strconv.FormatFloat(f, 'e', -1, 64), "e-0", "e-", 1)
	}
	return strconv.FormatFloat(f, 'f', -1, 64)
}

// Canonical returns the one value that stands for all that SQL holds equal to v: 1.0 becomes 1.
func (v Value) Canonical() Value {
	if f, _ := v.Number(); v.kind == KindReal && f == math.Trunc(f) && f >= -0x1p63 && f < 0x1p63 {
		return Int(int64(f))
	}
	return v
}

// Compare orders values as SQLite does: NULL, numbers, text, blobs.
func Compare(a, b Value) int {
	a, b = a.Canonical(), b.Canonical()
	x, aNumber := a.Number()
	y, bNumber := b.Number()
	switch {
	case a.kind == KindInt && b.kind == KindInt:
		return cmp.Compare(a.Int(), b.Int())
	case aNumber && bNumber:
		// A tie between kinds is the largest integers against the real 2^63.
		return cmp.Or(cmp.Compare(x, y), cmp.Compare(a.kind, b.kind))
	default:
		return cmp.Or(cmp.Compare(a.kind, b.kind), strings.Compare(a.bytes, b.bytes))
	}
}

// Proto returns v for the wire. Text that is not UTF-8 goes as a blob.
func (v Value) Proto() *recipev1.Value {
	switch {
	case v.kind == KindNull:
		return &recipev1.Value{}
	case v.kind == KindInt:
		return &recipev1.Value{Kind: &recipev1.Value_Integer{Integer: v.Int()}}
	case v.kind == KindReal:
		return &recipev1.Value{Kind: &recipev1.Value_Real{Real: math.Float64frombits(v.bits)}}
	case v.kind == KindText && utf8.ValidString(v.bytes):
		return &recipev1.Value{Kind: &recipev1.Value_Text{Text: v.bytes}}
	default:
		return &recipev1.Value{Kind: &recipev1.Value_Blob{Blob: []byte(v.bytes)}}
	}
}

// FromProto is the inverse of Value.Proto.
func FromProto(m *recipev1.Value) Value {
	switch kind := m.GetKind().(type) {
	case *recipev1.Value_Integer:
		return Int(kind.Integer)
	case *recipev1.Value_Real:
		return Real(kind.Real)
	case *recipev1.Value_Text:
		return Text(kind.Text)
	case *recipev1.Value_Blob:
		return Blob(kind.Blob)
	default:
		return Value{}
	}
}
