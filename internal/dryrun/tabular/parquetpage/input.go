package parquetpage

import (
	"encoding/binary"

	"github.com/parquet-go/parquet-go/encoding/thrift"
)

// An input remembers that it ran out, so that callers need not check each step.
type input struct {
	data   []byte
	failed bool
}

func (in *input) fail() { in.data, in.failed = nil, true }

func (in *input) take(n int) (taken []byte) {
	if n < 0 || n > len(in.data) {
		in.fail()
		return nil
	}
	taken, in.data = in.data[:n:n], in.data[n:]
	return taken
}

// little reads a little-endian number of at most 8 bytes.
func (in *input) little(bytes int) uint64 {
	var padded [8]byte
	copy(padded[:], in.take(bytes))
	return binary.LittleEndian.Uint64(padded[:])
}

func (in *input) prefixed() []byte { return in.take(int(in.little(4))) }

func (in *input) varint() uint64 {
	x, n := binary.Uvarint(in.data)
	if n <= 0 {
		in.fail()
		return 0
	}
	in.take(n)
	return x
}

func (in *input) zigzag() uint64 {
	x := in.varint()
	return x>>1 ^ -(x & 1)
}

// count reads a varint that is small enough to multiply.
func (in *input) count() int {
	x := in.varint()
	if x >= 1<<31 {
		in.fail()
		return 0
	}
	return int(x)
}

// decodeStruct walks a Thrift struct before the library does, to bound its depth and its lists.
func decodeStruct[T any](in *input, into *T, afford func(int64) error) error {
	const structType, itemCost = 12, 512
	start, items := in.data, int64(0)
	if in.skip(structType, 0, &items); in.failed {
		return ErrDamaged
	}
	if err := afford(items * itemCost); err != nil {
		return err
	}
	if thrift.Unmarshal(new(thrift.CompactProtocol), start[:len(start)-len(in.data)], into) != nil {
		return ErrDamaged
	}
	return nil
}

// skip passes over a value of Thrift's compact protocol, and counts the items of its lists.
func (in *input) skip(kind uint64, depth int, items *int64) {
	const deepest = 16
	switch {
	case depth > deepest:
		in.fail()
	case kind >= 1 && kind <= 3: // booleans in a list, and bytes
		in.take(1)
	case kind >= 4 && kind <= 6: // integers
		in.varint()
	case kind == 7: // doubles
		in.take(8)
	case kind == 8: // strings
		in.take(in.count())
	case kind == 9 || kind == 10: // lists and sets
		head := in.little(1)
		n := int(head >> 4)
		if n == 15 {
			n = in.count()
		}
		for ; n > 0 && !in.failed; n-- {
			*items++
			in.skip(head&15, depth+1, items)
		}
	case kind == 12: // structs
		for head := in.little(1); head != 0; head = in.little(1) {
			if head>>4 == 0 {
				in.varint()
			}
			// A boolean field is all in its head.
			if head&15 != 1 && head&15 != 2 {
				in.skip(head&15, depth+1, items)
			}
		}
	default:
		in.fail()
	}
}
