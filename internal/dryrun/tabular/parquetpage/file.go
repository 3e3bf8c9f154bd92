// Package parquetpage reads the stored values of a Parquet file that nobody vouches for.
//
// The metadata's types and the codecs come from libraries. The pages are decoded
// here, because parquet-go allocates whatever a page claims to need, which lets
// a file of a few hundred bytes take all of a machine's memory.
package parquetpage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"

	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/format"
)

// ErrDamaged says that a file contradicts itself or the format.
var ErrDamaged = errors.New("the Parquet file is damaged or cut short")

// File is for one goroutine.
type File struct {
	format.FileMetaData
	content []byte
	afford  func(bytes int64) error
	zstd    *zstd.Decoder
	// unpacked is the size of all the pages so far.
	unpacked int64
}

// Open reads a file's metadata. Before any allocation whose size the file chooses, it asks afford.
func Open(content []byte, afford func(bytes int64) error) (*File, error) {
	const magic = "PAR1"
	end := len(content) - 4 - len(magic)
	if end < len(magic) || !bytes.HasSuffix(content, []byte(magic)) {
		return nil, ErrDamaged
	}
	size := int64(binary.LittleEndian.Uint32(content[end:]))
	if size > int64(end) {
		return nil, ErrDamaged
	}
	f := &File{content: content, afford: afford}
	return f, decodeStruct(&input{data: content[end-int(size) : end]}, &f.FileMetaData, afford)
}

// Close frees the file's decompressor.
func (f *File) Close() {
	if f.zstd != nil {
		f.zstd.Close()
	}
}

// Column describes a leaf of the schema that does not repeat.
type Column struct {
	Type format.Type
	// Length is that of a FixedLenByteArray.
	Length int
	// Depth counts the optional fields on the column's path.
	Depth int
}

// width is zero for values of any length, and negative if the column makes no sense.
func (c Column) width() int {
	if c.Type == format.FixedLenByteArray && c.Length > 0 {
		return c.Length
	}
	if w, ok := widths[c.Type]; ok {
		return w
	}
	return -1
}

var widths = map[format.Type]int{format.Boolean: 1, format.Int32: 4, format.Int64: 8, format.Int96: 12, format.Float: 4, format.Double: 8, format.ByteArray: 0}

// valueCost is the memory that decoding takes for each value of a page.
const valueCost = 48

// ReadChunk passes each row's value to add, as PLAIN stores it, without a length. A boolean takes one byte.
func (f *File) ReadChunk(c Column, meta *format.ColumnMetaData, rows int, add func(stored []byte, present bool) error) error {
	start := meta.DataPageOffset
	if meta.DictionaryPageOffset > 0 && meta.DictionaryPageOffset < start {
		start = meta.DictionaryPageOffset
	}
	if rows > 0 && (start < 0 || start > int64(len(f.content)) || c.width() < 0) {
		return ErrDamaged
	} else if rows == 0 {
		return nil
	}
	chunk := &input{data: f.content[start:]}
	var dictionary [][]byte
	for rows > 0 {
		p, err := f.readPage(chunk, c, meta.Codec)
		if err != nil {
			return err
		}
		values, err := p.decode(c, dictionary, f.afford)
		if err != nil {
			return err
		} else if p.dictionary {
			dictionary = values
			continue
		}
		if rows -= p.count; rows < 0 {
			return ErrDamaged
		}
		for i := range p.count {
			if p.levels != nil && p.levels[i] != uint64(c.Depth) {
				err = add(nil, false)
			} else {
				err, values = add(values[0], true), values[1:]
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// A page has been decompressed.
type page struct {
	dictionary bool
	encoding   format.Encoding
	// count includes the NULLs.
	count int
	// levels is nil if the column is required. A value is present if its level is the column's Depth.
	levels []uint64
	values *input
}

func (f *File) readPage(chunk *input, c Column, codec format.CompressionCodec) (p page, err error) {
	before := len(chunk.data)
	var h format.PageHeader
	if err := decodeStruct(chunk, &h, f.afford); err != nil {
		return p, err
	}
	body, size := &input{data: chunk.take(int(h.CompressedPageSize))}, int(h.UncompressedPageSize)
	if chunk.failed || h.CRC != 0 && uint32(h.CRC) != crc32.ChecksumIEEE(body.data) {
		return p, ErrDamaged
	}
	var levels *input
	switch v1, v2 := h.DataPageHeader.V, h.DataPageHeaderV2.V; h.Type {
	case format.DictionaryPage:
		p = page{dictionary: true, encoding: format.Plain, count: int(h.DictionaryPageHeader.V.NumValues)}
	case format.DataPage:
		if p = (page{encoding: v1.Encoding, count: int(v1.NumValues)}); c.Depth > 0 && v1.DefinitionLevelEncoding != format.RLE {
			return p, unsupported(v1.DefinitionLevelEncoding)
		}
	case format.DataPageV2:
		p = page{encoding: v2.Encoding, count: int(v2.NumValues)}
		body.take(int(v2.RepetitionLevelsByteLength))
		levels = &input{data: body.take(int(v2.DefinitionLevelsByteLength))}
		size -= int(v2.RepetitionLevelsByteLength) + len(levels.data)
		if v2.IsCompressed.Valid && !v2.IsCompressed.V {
			codec = format.Uncompressed
		}
	default:
		return p, ErrDamaged
	}
	if body.failed || size < 0 || p.count < 0 {
		return p, ErrDamaged
	}
	// Pages add up, so that many chunks cannot all point at one costly page.
	f.unpacked += int64(max(size, before-len(chunk.data)))
	if err := f.afford(f.unpacked / 2); err != nil {
		return p, err
	}
	if err := f.afford(int64(size) + valueCost*int64(p.count)); err != nil {
		return p, err
	}
	data, err := f.decompress(codec, body.data, size)
	if p.values = (&input{data: data}); err != nil || p.dictionary || c.Depth == 0 {
		return p, err
	}
	if levels == nil {
		levels = &input{data: p.values.prefixed()}
	}
	if p.levels = levels.hybrid(bits.Len(uint(c.Depth)), p.count); levels.failed {
		return p, ErrDamaged
	}
	return p, nil
}

func unsupported(what fmt.Stringer) error {
	return fmt.Errorf("the Parquet file uses %s, which Pawpaw does not read\nhint: write it again with the defaults of a current library", what)
}
