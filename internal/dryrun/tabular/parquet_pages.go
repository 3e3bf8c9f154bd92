package tabular

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"runtime"
	"slices"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding/rle"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

// The library allocates whatever a file claims to need, which lets a few hundred bytes take all of
// a machine's memory. So its decoders get one piece at a time, once that piece's claims are checked.

// A chunk is a leaf's pages in one group of rows.
type chunk struct {
	Codec      format.CompressionCodec `thrift:"4,required"`
	Values     int64                   `thrift:"5,required"`
	Start      int64                   `thrift:"9,required"`
	Dictionary int64                   `thrift:"11,optional"`
}

// The levels of a value.
const repetition, definition = 0, 1

// A cursor has the pages that are yet to be read, and what is left of the one at hand.
type cursor struct {
	t      *Table
	file   []byte
	chunks []chunk
	// offset is that of the next page in the first chunk, and taken counts the values before it.
	offset, taken int64
	levels        [2][]byte
	// present leaves out the NULLs.
	dictionary, present []parquet.Value
}

// more reports whether a leaf has another value.
func (n *node) more() bool {
	for len(n.levels[definition]) == 0 && len(n.chunks) > 0 {
		if n.taken == n.chunks[0].Values {
			n.cursor = cursor{t: n.t, file: n.file, chunks: n.chunks[1:]}
		} else {
			n.readPage(n.chunks[0])
		}
	}
	return len(n.levels[definition]) > 0
}

func (n *node) take() (v parquet.Value) {
	if require(n.more()); int(n.levels[definition][0]) == n.defined {
		v, n.present = n.present[0], n.present[1:]
	}
	n.levels = [2][]byte{n.levels[repetition][1:], n.levels[definition][1:]}
	return v
}

// pageRoom is for a page and what it decodes to, which are in memory at once.
var pageRoom = tally{spare: 2 * FreeBytes}

func (n *node) readPage(c chunk) {
	if c.Dictionary > 0 && (c.Dictionary < c.Start || c.Start == 0) {
		c.Start = c.Dictionary
	}
	var h format.PageHeader
	n.offset += decodeThrift(n.t, n.file[c.Start+n.offset:], &h)
	body := n.file[c.Start+n.offset:][:h.CompressedPageSize]
	n.offset += int64(len(body))
	require(h.CRC == 0 || uint32(h.CRC) == crc32.ChecksumIEEE(body))
	v1, v2, size := h.DataPageHeader.V, h.DataPageHeaderV2.V, int64(h.UncompressedPageSize)
	count, encoding := int64(v1.NumValues), v1.Encoding
	switch h.Type {
	case format.DictionaryPage:
		count = int64(h.DictionaryPageHeader.V.NumValues)
	case format.DataPageV2:
		count, encoding = int64(v2.NumValues), v2.Encoding
		for i, length := range []int32{v2.RepetitionLevelsByteLength, v2.DefinitionLevelsByteLength} {
			n.levels[i], body = body[:length], body[length:]
		}
		if v2.IsCompressed.Valid && !v2.IsCompressed.V {
			c.Codec = format.Uncompressed
		}
	}
	// Pages add up, so that many chunks cannot all point at one costly page.
	const pageCost, decodedSize = 256, 36
	n.t.spend(&n.t.decoded, pageCost+max(size, int64(len(body)))/8)
	n.t.afford(pageRoom, size+decodedSize*count)
	data := n.t.unpackPage(c.Codec, body, size)
	if h.Type == format.DictionaryPage {
		n.t.spend(&n.t.decoded, count*cellOverhead)
		n.dictionary = n.decode(data, format.Plain, count, int(count))
		return
	}
	for i, most := range []int{n.repeats, n.defined} {
		if most == 0 {
			n.levels[i] = make([]byte, count)
			continue
		} else if h.Type == format.DataPage {
			if how := []format.Encoding{v1.RepetitionLevelEncoding, v1.DefinitionLevelEncoding}[i]; how != format.RLE {
				n.t.unsupported(how)
			}
			length := 4 + binary.LittleEndian.Uint32(data)
			n.levels[i], data = data[4:length], data[length:]
		}
		runs := rle.Encoding{BitWidth: bits.Len(uint(most))}
		limitRuns(n.levels[i], runs.BitWidth, count)
		n.levels[i] = slices.Clip(must(runs.DecodeLevels(nil, n.levels[i])))[:count]
	}
	n.taken += count
	n.present = n.decode(data, encoding, count, bytes.Count(n.levels[definition], []byte{byte(n.defined)}))
}

func (t *Table) unsupported(what fmt.Stringer) {
	t.stop(0, fmt.Sprintf("the Parquet file uses %s, which Pawpaw does not read", what), "write it again with the defaults of a current library")
}

var pageUnpacker, _ = zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true)) // only a bad option fails

// unpackPage gives size bytes at most. The library's codecs would go on for as long as the data do.
func (t *Table) unpackPage(codec format.CompressionCodec, packed []byte, size int64) []byte {
	switch {
	case codec == format.Uncompressed || len(packed) == 0:
		return packed
	case codec == format.Snappy:
		require(int64(must(snappy.DecodedLen(packed))) <= size)
		return must(snappy.Decode(nil, packed))
	case codec == format.Lz4Raw:
		data := make([]byte, size)
		return data[:must(lz4.UncompressBlock(packed, data))]
	case codec == format.Zstd:
		return must(pageUnpacker.DecodeAll(packed, make([]byte, 0, size)))
	case codec == format.Gzip:
		return must(io.ReadAll(io.LimitReader(must(gzip.NewReader(bytes.NewReader(packed))), size+1)))
	case codec != format.Brotli:
		t.unsupported(codec)
	}
	return must(io.ReadAll(io.LimitReader(brotli.NewReader(bytes.NewReader(packed)), size+1)))
}

var physicalTypes = []parquet.Type{parquet.BooleanType, parquet.Int32Type, parquet.Int64Type, parquet.Int96Type, parquet.FloatType, parquet.DoubleType, parquet.ByteArrayType}

// decode returns the values that are present. It holds the counts inside a page to the one in its header.
func (n *node) decode(data []byte, encoding format.Encoding, count int64, present int) []parquet.Value {
	values := make([]parquet.Value, present)
	switch rest := data; {
	case present == 0:
		return nil
	case encoding == format.RLEDictionary, encoding == format.PlainDictionary: //nolint:staticcheck // older files have the second
		limitRuns(data[1:], int(data[0]), count)
		indexes := must(parquet.RLEDictionary.DecodeInt32(nil, data))
		for i := range values {
			values[i] = n.dictionary[indexes[i]]
		}
		return values
	case encoding == format.RLE:
		limitRuns(data[4:], 1, count)
	case encoding == format.DeltaBinaryPacked, encoding == format.DeltaLengthByteArray:
		skipDeltas(&rest, count)
	case encoding == format.DeltaByteArray:
		// The lengths of the prefixes come first, and then those of the suffixes.
		skipDeltas(&rest, count)
		skipDeltas(&rest, count)
		room := pageRoom
		for _, length := range must(parquet.DeltaBinaryPacked.DecodeInt32(nil, data)) {
			n.t.spend(&room, int64(length))
		}
	}
	physical := append(physicalTypes, parquet.FixedLenByteArrayType(int(n.element.TypeLength.V)))[n.element.Type.V]
	decoded := must(physical.Decode(physical.NewValues(nil, nil), data, parquet.LookupEncoding(encoding)))
	read, _ := physical.NewPage(0, present, decoded).Values().ReadValues(values) // it may say that this is the end
	return values[:read]
}

func takeVarint(data *[]byte) int64 {
	x, n := binary.Uvarint(*data)
	*data = (*data)[max(n, 1):]
	return int64(min(x, 1<<40))
}

// limitRuns requires repeated and bit-packed runs to have count numbers at most, but for padding.
func limitRuns(data []byte, width int, count int64) {
	const padding = 1 << 16
	for len(data) > 0 {
		head := takeVarint(&data)
		n, size := head>>1, int64(width+7)/8
		if head&1 == 1 || n == 0 {
			n, size = 8*n, n*int64(width)
		}
		count, data = count-n, data[min(size, int64(len(data))):]
		require(count > -padding)
	}
}

// skipDeltas passes over DELTA_BINARY_PACKED, and requires it to have count numbers at most.
func skipDeltas(data *[]byte, count int64) {
	block, miniblocks, total := takeVarint(data), takeVarint(data), takeVarint(data)
	require(total <= count && block >= miniblocks)
	takeVarint(data)
	for left := total - 1; left > 0; {
		takeVarint(data)
		widths := (*data)[:miniblocks]
		*data = (*data)[miniblocks:]
		for _, width := range widths {
			if left > 0 {
				*data, left = (*data)[min(block/miniblocks*int64(width)/8, int64(len(*data))):], left-block/miniblocks
			}
		}
	}
}

// A boundedReader keeps Thrift's lists within the limits, and its decoder from recursing without end.
type boundedReader struct {
	bytesReader
	t      *Table
	memory tally
}

type bytesReader interface {
	thrift.Reader
	Discard(n int) (int, error)
}

// decodeThrift returns how many bytes it took.
func decodeThrift[T any](t *Table, data []byte, into *T) int64 {
	r := &boundedReader{new(thrift.CompactProtocol).NewReaderFromBytes(data).(bytesReader), t, t.memory}
	require(thrift.NewDecoder(r).Decode(into) == nil)
	return int64(r.BytesRead())
}

func (r *boundedReader) ReadField() (thrift.Field, error) {
	const mostCalls = 200
	f := must(r.bytesReader.ReadField())
	// Parquet has no sets or maps, and no lists of lists.
	require(f.Type < thrift.LIST || f.Type != thrift.MAP && f.Type != thrift.SET && runtime.Callers(mostCalls, make([]uintptr, 1)) == 0)
	return f, nil
}

func (r *boundedReader) ReadList() (thrift.List, error) {
	const itemCost = 256
	l := must(r.bytesReader.ReadList())
	require(l.Type < thrift.LIST || l.Type == thrift.STRUCT)
	r.t.spend(&r.memory, int64(l.Size)*itemCost)
	return l, nil
}
