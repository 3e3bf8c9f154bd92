package parquetpage

import (
	"encoding/binary"
	"slices"

	"github.com/parquet-go/parquet-go/format"
)

// decode returns a page's values, without its NULLs.
func (p page) decode(c Column, dictionary [][]byte, afford func(int64) error) ([][]byte, error) {
	n, in, width := p.count, p.values, c.width()
	for _, level := range p.levels {
		if level != uint64(c.Depth) {
			n--
		}
	}
	if n == 0 {
		return nil, nil
	}
	var values [][]byte
	switch p.encoding {
	case format.Plain:
		if c.Type == format.Boolean {
			values = asBytes(in.unpack(nil, 1, n, n), 1)
		} else {
			values = in.plain(width, n)
		}
	case format.RLE:
		values = asBytes((&input{data: in.prefixed()}).hybrid(1, n), 1)
	case format.PlainDictionary, format.RLEDictionary: //nolint:staticcheck // older files have the first
		for _, i := range in.hybrid(int(in.little(1)), n) {
			if i >= uint64(len(dictionary)) {
				return nil, ErrDamaged
			}
			values = append(values, dictionary[i])
		}
	case format.DeltaBinaryPacked:
		values = asBytes(in.deltas(n), min(width, 8))
	case format.DeltaLengthByteArray:
		values = in.withLengths(n)
	case format.DeltaByteArray:
		var err error
		if values, err = in.withPrefixes(n, afford); err != nil {
			return nil, err
		}
	case format.ByteStreamSplit:
		streams := in.take(n * width)
		joined := &input{data: make([]byte, len(streams))}
		for i, b := range streams {
			joined.data[i%n*width+i/n] = b
		}
		values = joined.plain(width, n)
	default:
		return nil, unsupported(p.encoding)
	}
	if in.failed || len(values) != n || width > 0 && slices.ContainsFunc(values, func(v []byte) bool { return len(v) != width }) {
		return nil, ErrDamaged
	}
	return values, nil
}

func (in *input) plain(width, n int) [][]byte {
	values := make([][]byte, n)
	for i := range values {
		if width > 0 {
			values[i] = in.take(width)
		} else {
			values[i] = in.prefixed()
		}
	}
	return values
}

func asBytes(numbers []uint64, width int) [][]byte {
	values, all := make([][]byte, len(numbers)), make([]byte, 8*len(numbers))
	for i, x := range numbers {
		binary.LittleEndian.PutUint64(all[8*i:], x)
		values[i] = all[8*i:][:width]
	}
	return values
}

// unpack passes over stored numbers of some bits each, lowest bit first, and appends the first wanted of them.
// A writer may leave out the padding after the last.
func (in *input) unpack(numbers []uint64, width, stored, wanted int) []uint64 {
	wanted = min(wanted, stored)
	packed := in.take(max((wanted*width+7)/8, min((stored*width+7)/8, len(in.data))))
	if in.failed || width > 64 {
		in.fail()
		return numbers
	}
	for i := range wanted {
		var x uint64
		for bit, got := i*width, 0; got < width; {
			x |= uint64(packed[bit/8]>>(bit%8)) << got
			got, bit = got+8-bit%8, bit+8-bit%8
		}
		numbers = append(numbers, x&(1<<width-1))
	}
	return numbers
}

// hybrid reads n numbers from runs that are either repeated or bit-packed.
func (in *input) hybrid(width, n int) []uint64 {
	numbers := make([]uint64, 0, n)
	for len(numbers) < n && !in.failed {
		head := in.count()
		if head&1 == 1 {
			numbers = in.unpack(numbers, width, head>>1*8, n-len(numbers))
			continue
		}
		x := in.little((width + 7) / 8)
		for range min(head>>1, n-len(numbers)) {
			numbers = append(numbers, x)
		}
	}
	return numbers
}

// deltas reads DELTA_BINARY_PACKED. It returns n numbers, or none.
func (in *input) deltas(n int) []uint64 {
	blockSize, miniblocks, total := in.count(), in.count(), in.count()
	if total != n || miniblocks == 0 || blockSize < miniblocks {
		in.fail()
		return nil
	}
	numbers := append(make([]uint64, 0, n), in.zigzag())
	for len(numbers) < n && !in.failed {
		least, from := in.zigzag(), len(numbers)
		for _, width := range in.take(miniblocks) {
			if len(numbers) < n {
				numbers = in.unpack(numbers, int(width), blockSize/miniblocks, n-len(numbers))
			}
		}
		for i := from; i < len(numbers); i++ {
			numbers[i] += numbers[i-1] + least
		}
	}
	if in.failed {
		return nil
	}
	return numbers
}

func (in *input) withLengths(n int) (values [][]byte) {
	for _, length := range in.deltas(n) {
		values = append(values, in.take(int(int32(length))))
	}
	return values
}

// withPrefixes reads values that each start with some of the one before.
func (in *input) withPrefixes(n int, afford func(int64) error) ([][]byte, error) {
	prefixes := in.deltas(n)
	values := in.withLengths(n)
	if in.failed {
		return nil, ErrDamaged
	}
	var previous []byte
	var size int64
	for i, suffix := range values {
		shared := int(int32(prefixes[i]))
		if shared < 0 || shared > len(previous) {
			return nil, ErrDamaged
		}
		size += int64(shared + len(suffix))
		if err := afford(size); err != nil {
			return nil, err
		}
		previous = slices.Concat(previous[:shared], suffix)
		values[i] = previous
	}
	return values, nil
}
