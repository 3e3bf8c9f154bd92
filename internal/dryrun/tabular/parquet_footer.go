package tabular

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

// The library allocates whatever a file claims to need, which lets a few hundred bytes
// take all of a machine's memory. So every claim is checked here before it sees the file.
// An index out of range is a claim too: readParquet turns the panic into an error.

var errDamaged = errors.New("damaged")

// A footer has only what is needed to find the values. The library refuses some valid metadata.
type footer struct {
	Version int32                  `thrift:"1,required"`
	Schema  []format.SchemaElement `thrift:"2,required"`
	Rows    int64                  `thrift:"3,required"`
	Groups  []struct {
		Chunks []struct {
			Offset int64 `thrift:"2,required"`
			Chunk  chunk `thrift:"3,required"`
		} `thrift:"1,required"`
		Bytes int64 `thrift:"2,required"`
		Rows  int64 `thrift:"3,required"`
	} `thrift:"4,required"`
}

type chunk struct {
	Type       format.Type             `thrift:"1,required"`
	Encodings  []format.Encoding       `thrift:"2,required"`
	Path       []string                `thrift:"3,required"`
	Codec      format.CompressionCodec `thrift:"4,required"`
	Values     int64                   `thrift:"5,required"`
	Unpacked   int64                   `thrift:"6,required"`
	Packed     int64                   `thrift:"7,required"`
	Start      int64                   `thrift:"9,required"`
	Dictionary int64                   `thrift:"11,optional"`
}

// A parquetFile has passed the checks.
type parquetFile struct {
	footer
	root *node
	// pages is the file up to its footer.
	pages []byte
}

func (t *Table) checkParquet(content []byte) (*parquetFile, error) {
	end := len(content) - 4 - len(parquetMagic)
	start := end - int(binary.LittleEndian.Uint32(content[end:]))
	if start < 0 || !bytes.HasSuffix(content, []byte(parquetMagic)) {
		return nil, errDamaged
	}
	f := &parquetFile{root: &node{}, pages: content[:start]}
	if _, err := decodeThrift(slices.Clone(content[start:end]), &f.footer, t.memory); err != nil {
		return nil, err
	}
	if f.root.grow(f.Schema[0], f.Schema[1:], 0); len(f.root.leaves) > MaxColumns {
		return nil, t.tooManyColumns(0)
	}
	// The library is to give the values as they are stored.
	for i, e := range f.Schema {
		f.Schema[i] = format.SchemaElement{Name: fmt.Sprint(i), TypeLength: e.TypeLength, RepetitionType: e.RepetitionType, NumChildren: e.NumChildren}
		if e.NumChildren.V <= 0 && i > 0 {
			f.Schema[i].Type = e.Type
		}
	}
	for _, group := range f.Groups {
		for i, l := range f.root.leaves {
			if c := &group.Chunks[i].Chunk; group.Rows < 0 || c.Values < group.Rows || l.repeats == 0 && c.Values != group.Rows {
				return nil, errDamaged
			} else if err := t.checkChunk(f.pages, c, l, group.Rows); err != nil {
				return nil, err
			}
		}
	}
	return f, nil
}

// eachRow visits the rows. The library sees each row group as a
// file of its own, since it would take the first group's compression for that of all.
func (f *parquetFile) eachRow(visit func(parquet.Row) error) error {
	for i, group := range f.Groups {
		if group.Rows == 0 || f.root.leaves == nil {
			continue
		}
		end, err := thrift.Marshal(new(thrift.CompactProtocol), footer{f.Version, f.Schema, group.Rows, f.Groups[i : i+1]})
		if err != nil {
			return err
		}
		content := append(binary.LittleEndian.AppendUint32(append(f.pages, end...), uint32(len(end))), parquetMagic...) //nolint:gocritic // it overwrites the old footer
		file, err := parquet.OpenFile(bytes.NewReader(content), int64(len(content)), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
		if err != nil {
			return err
		}
		rows := file.RowGroups()[0].Rows()
		n, err := parquet.CopyRows(parquet.RowWriterFunc(func(batch []parquet.Row) (int, error) {
			for _, row := range batch {
				if err := visit(row); err != nil {
					return 0, err
				}
			}
			return len(batch), nil
		}), rows)
		if err = cmp.Or(err, rows.Close()); err != nil || n != group.Rows {
			return cmp.Or(err, errDamaged)
		}
	}
	return nil
}

// A boundedReader keeps Thrift's lists within a budget, and its structs from nesting without end.
type boundedReader struct {
	bytesReader
	memory budget
	// open has, for each level, how many structs are yet to end.
	open []int32
}

type bytesReader interface {
	thrift.Reader
	Discard(n int) (int, error)
}

// decodeThrift returns how many bytes it took.
func decodeThrift[T any](data []byte, into *T, memory budget) (int, error) {
	r := &boundedReader{new(thrift.CompactProtocol).NewReaderFromBytes(data).(bytesReader), memory, []int32{1}}
	err := thrift.NewDecoder(r).Decode(into)
	return r.BytesRead(), err
}

func (r *boundedReader) ReadField() (thrift.Field, error) {
	const deepest = 16
	f, err := r.bytesReader.ReadField()
	switch last := len(r.open) - 1; {
	case last > deepest || f.Type == thrift.MAP || f.Type == thrift.SET:
		return f, errDamaged
	case f.Type == thrift.STRUCT:
		r.open = append(r.open, 1)
	case f.Type == thrift.STOP:
		if r.open[last]--; r.open[last] == 0 {
			r.open = r.open[:last]
		}
	}
	return f, err
}

func (r *boundedReader) ReadList() (thrift.List, error) {
	const itemCost = 256
	l, err := r.bytesReader.ReadList()
	if err != nil || l.Type >= thrift.LIST && l.Type != thrift.STRUCT {
		return l, errDamaged
	} else if l.Type == thrift.STRUCT && l.Size > 0 {
		r.open = append(r.open, l.Size)
	}
	return l, r.memory.spend(int64(l.Size) * itemCost)
}
