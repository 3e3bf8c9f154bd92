package value

import (
	"encoding/binary"
	"math"
)

// Append adds v to b: its kind, then a zigzag varint, 8 big-endian bytes, or a
// varint length and the content.
func (v Value) Append(b []byte) []byte {
	b = append(b, byte(v.kind))
	switch v.kind {
	case KindInt:
		return binary.AppendVarint(b, v.Int())
	case KindReal:
		return binary.BigEndian.AppendUint64(b, v.bits)
	case KindText, KindBlob:
		return append(binary.AppendUvarint(b, uint64(len(v.bytes))), v.bytes...)
	default:
		return b
	}
}

// Decode fills values from what Append wrote, and reports whether that used up exactly the input.
func Decode(values []Value, encoded string) bool {
	for i := range values {
		if encoded == "" {
			return false
		}
		kind, rest := Kind(encoded[0]), encoded[1:]
		head := []byte(rest[:min(len(rest), binary.MaxVarintLen64)])
		size := 0
		switch kind {
		case KindNull:
			values[i] = Value{}
		case KindInt:
			var x int64
			x, size = binary.Varint(head)
			values[i] = Int(x)
		case KindReal:
			if len(head) >= 8 {
				values[i], size = Real(math.Float64frombits(binary.BigEndian.Uint64(head))), 8
			}
		case KindText, KindBlob:
			if length, n := binary.Uvarint(head); n > 0 && length <= uint64(len(rest)-n) {
				size = n + int(length)
				values[i] = Value{kind: kind, bytes: rest[n:size]}
			}
		}
		if size <= 0 && kind != KindNull {
			return false
		}
		encoded = rest[size:]
	}
	return encoded == ""
}

// Key encodes values so that two keys are equal exactly when GROUP BY would put them together.
func Key(values ...Value) string { return string(AppendKey(make([]byte, 0, 64), values...)) }

// AppendKey adds the Key of values to b.
func AppendKey(b []byte, values ...Value) []byte {
	for _, v := range values {
		b = v.Canonical().Append(b)
	}
	return b
}

// ParseKey reads n values. It fails on anything that Key would not have written.
func ParseKey(key string, n int) ([]Value, bool) {
	values := make([]Value, n)
	return values, Decode(values, key) && Key(values...) == key
}
