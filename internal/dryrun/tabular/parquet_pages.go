package tabular

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

// checkChunk charges for a chunk's pages, and narrows the chunk to those that it has checked.
func (t *Table) checkChunk(pages []byte, c *chunk, l *node, rows int64) error {
	if c.Dictionary > 0 && (c.Dictionary < c.Start || c.Start == 0) {
		c.Start = c.Dictionary
	}
	// A row's list is in memory all at once, and its JSON repeats the names.
	values := min(c.Values, DefaultMaxBytes)
	if err := t.decoded.spend(values*(8+cellOverhead) + (values-rows)*int64(40+len(l.name))); err != nil {
		return err
	}
	c.Dictionary, c.Packed = 0, 0
	for left := c.Values; left > 0; {
		var h format.PageHeader
		size, err := decodeThrift(pages[c.Start+c.Packed:], &h, t.memory)
		if err != nil {
			return err
		}
		body := pages[c.Start+c.Packed+int64(size) : len(pages) : len(pages)][:h.CompressedPageSize]
		c.Packed += int64(size + len(body))
		values, err := t.checkPage(h, body, c.Codec, l)
		if err != nil {
			return err
		} else if left -= values; left < 0 {
			return errDamaged
		}
	}
	return nil
}

// checkPage returns how many of the chunk's values a page has.
func (t *Table) checkPage(h format.PageHeader, body []byte, codec format.CompressionCodec, l *node) (int64, error) {
	v1, v2, size := h.DataPageHeader.V, h.DataPageHeaderV2.V, int64(h.UncompressedPageSize)
	count, encoding, levels := int64(v1.NumValues), v1.Encoding, [2][]byte{}
	switch h.Type {
	case format.DictionaryPage:
		count, encoding = int64(h.DictionaryPageHeader.V.NumValues), h.DictionaryPageHeader.V.Encoding
	case format.DataPageV2:
		count, encoding = int64(v2.NumValues), v2.Encoding
		for i, n := range []int32{v2.RepetitionLevelsByteLength, v2.DefinitionLevelsByteLength} {
			levels[i], body = body[:n], body[n:]
		}
		if v2.IsCompressed.Valid && !v2.IsCompressed.V {
			codec = format.Uncompressed
		}
	}
	// Pages add up, so that many chunks cannot all point at one costly page. Each must also fit in memory twice.
	page := budget{q: t.quota, free: 2 * FreeBytes}
	if err := errors.Join(t.decoded.spend(max(size, int64(len(body)))/4+cellOverhead), page.spend(size), page.spend(8*count)); err != nil {
		return 0, err
	}
	data, err := t.unpackPage(codec, body, size)
	if err != nil {
		return 0, err
	}
	for i, most := range []int{l.repeats, l.defined} {
		if most > 0 && h.Type == format.DataPage {
			n := 4 + binary.LittleEndian.Uint32(data)
			if levels[i], data = data[4:n], data[n:]; []format.Encoding{v1.RepetitionLevelEncoding, v1.DefinitionLevelEncoding}[i] != format.RLE {
				return 0, t.unsupported(format.BitPacked)
			}
		}
		if most > 0 && !runsFit(levels[i], bits.Len(uint(most)), count) {
			return 0, errDamaged
		}
	}
	if h.Type == format.DictionaryPage {
		if encoding != format.Plain && encoding != format.PlainDictionary { //nolint:staticcheck // older files have it
			return 0, errDamaged
		}
		return 0, nil
	}
	return count, checkValues(data, encoding, count, page)
}

func (t *Table) unsupported(what fmt.Stringer) error {
	return t.fault(0, fmt.Sprintf("the Parquet file uses %s, which Pawpaw does not read", what), "write it again with the defaults of a current library")
}

// unpackPage fails if there are more than size bytes.
func (t *Table) unpackPage(codec format.CompressionCodec, packed []byte, size int64) (data []byte, err error) {
	if codec == format.Uncompressed || len(packed) == 0 {
		return packed, nil
	}
	var r io.Reader
	switch data = make([]byte, size+1); codec {
	case format.Snappy:
		if n, err := snappy.DecodedLen(packed); err != nil || int64(n) > size {
			return nil, errDamaged
		}
		return snappy.Decode(data, packed)
	case format.Lz4Raw:
		n, err := lz4.UncompressBlock(packed, data[:size])
		return data[:max(n, 0)], err
	case format.Zstd:
		return pageUnpacker.DecodeAll(packed, data[:0])
	case format.Gzip:
		if r, err = gzip.NewReader(bytes.NewReader(packed)); err != nil {
			return nil, err
		}
	case format.Brotli:
		r = brotli.NewReader(bytes.NewReader(packed))
	default:
		return nil, t.unsupported(codec)
	}
	if n, _ := io.ReadFull(r, data); int64(n) <= size {
		return data[:n], nil
	}
	return nil, errDamaged
}

var pageUnpacker, _ = zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true)) // only a bad option fails

// checkValues holds the counts inside a page to the one in its header.
func checkValues(data []byte, encoding format.Encoding, count int64, page budget) error {
	fits := true
	switch {
	case len(data) == 0:
	case encoding == format.RLE:
		fits = runsFit(data[4:], 1, count)
	case encoding == format.RLEDictionary, encoding == format.PlainDictionary: //nolint:staticcheck // older files have the second
		fits = runsFit(data[1:], int(data[0]), count)
	case encoding == format.DeltaBinaryPacked:
		fits = skipDeltas(&data, count)
	case encoding == format.DeltaLengthByteArray, encoding == format.DeltaByteArray:
		// The lengths come first. With prefixes, those of the suffixes follow.
		for first := true; first || encoding == format.DeltaByteArray; first = false {
			start := data
			if !skipDeltas(&data, count) {
				return errDamaged
			}
			lengths, err := parquet.DeltaBinaryPacked.DecodeInt32(nil, start[:len(start)-len(data)])
			for _, n := range lengths {
				if err == nil {
					err = page.spend(int64(n))
				}
			}
			if err != nil || !first {
				return err
			}
		}
	}
	if !fits {
		return errDamaged
	}
	return nil
}

func takeVarint(data *[]byte) int64 {
	x, n := binary.Uvarint(*data)
	*data = (*data)[max(n, 1):]
	return int64(min(x, 1<<40))
}

// runsFit reports whether repeated and bit-packed runs have count numbers at most, but for padding.
func runsFit(data []byte, width int, count int64) bool {
	const padding = 1 << 16
	for len(data) > 0 && count > -padding {
		head := takeVarint(&data)
		n, size := head>>1, int64(width+7)/8
		if head&1 == 1 || n == 0 {
			n, size = 8*n, n*int64(width)
		}
		count, data = count-n, data[min(size, int64(len(data))):]
	}
	return count > -padding
}

// skipDeltas passes over DELTA_BINARY_PACKED, and reports whether it has count numbers at most.
func skipDeltas(data *[]byte, count int64) bool {
	block, miniblocks, total := takeVarint(data), takeVarint(data), takeVarint(data)
	if takeVarint(data); total > count {
		return false
	}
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
	return true
}
