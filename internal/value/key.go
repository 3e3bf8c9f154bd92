package value

import (
	"encoding/binary"
	"math"
)

// Key encodes values so that two keys are equal exactly when GROUP BY would put
// them together. Each value is its kind, then a zigzag varint, 8 big-endian
// bytes, or a varint length and the content.
func Key(values ...Value) string {
	b := make([]byte, 0, 64)
	for _, v := range values {
		v = v.Canonical()
		b = append(b, byte(v.kind))
		switch v.kind {
		case KindInt:
			b = binary.AppendVarint(b, v.Int())
		case KindReal:
			b = binary.BigEndian.AppendUint64(b, v.bits)
		case KindText, KindBlob:
			b = append(binary.AppendUvarint(b, uint64(len(v.bytes))), v.bytes...)
		}
	}
	return string(b)
}

// ParseKey reads n values. It fails on anything that Key would not have written.
func ParseKey(key string, n int) ([]Value, bool) {
	values, b := make([]Value, n), []byte(key)
	for i := range values {
		if len(b) == 0 {
			return nil, false
		}
		kind, size := Kind(b[0]), 0
		b = b[1:]
		switch kind {
		case KindInt:
			var x int64
			x, size = binary.Varint(b)
			values[i] = Int(x)
		case KindReal:
			if len(b) >= 8 {
				values[i], size = Real(math.Float64frombits(binary.BigEndian.Uint64(b))), 8
			}
		case KindText, KindBlob:
			if length, head := binary.Uvarint(b); head > 0 && length <= uint64(len(b)-head) {
				size = head + int(length)
				values[i] = Value{kind: kind, bytes: string(b[head:size])}
			}
		}
		b = b[max(size, 0):]
	}
	return values, Key(values...) == key
}
