package parquetpage

import (
	"bytes"
	"compress/gzip"
	"io"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

// decompress never writes more than size bytes.
func (f *File) decompress(codec format.CompressionCodec, packed []byte, size int) (_ []byte, err error) {
	if codec == format.Uncompressed {
		return packed, nil
	} else if size == 0 {
		return nil, nil
	}
	data, n := make([]byte, size), 0
	switch codec {
	case format.Snappy:
		if n, err = snappy.DecodedLen(packed); n == size {
			data, err = snappy.Decode(data, packed)
		}
	case format.Gzip:
		var r io.Reader
		if r, err = gzip.NewReader(bytes.NewReader(packed)); err == nil {
			n, err = io.ReadFull(r, data)
		}
	case format.Brotli:
		n, err = io.ReadFull(brotli.NewReader(bytes.NewReader(packed)), data)
	case format.Lz4Raw:
		n, err = lz4.UncompressBlock(packed, data)
	case format.Zstd:
		if f.zstd == nil {
			if f.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true)); err != nil {
				return nil, err
			}
		}
		data, err = f.zstd.DecodeAll(packed, data[:0])
		n = len(data)
	default:
		return nil, unsupported(codec)
	}
	if err != nil || n != size {
		return nil, ErrDamaged
	}
	return data, nil
}
