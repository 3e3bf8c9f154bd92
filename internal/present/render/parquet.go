package render

import (
	"encoding/json"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/parquet-go/parquet-go"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A parquetType is a column's type, and how a value that is not NULL is stored in it.
type parquetType struct {
	node   parquet.Node
	encode func(value.Value) parquet.Value
}

var (
	parquetInt    = parquetType{parquet.Int(64), func(v value.Value) parquet.Value { return parquet.Int64Value(v.Canonical().Int()) }}
	parquetString = parquetType{parquet.String(), func(v value.Value) parquet.Value { return parquet.ByteArrayValue([]byte(v.String())) }}
	parquetBytes  = parquetType{parquet.Leaf(parquet.ByteArrayType), func(v value.Value) parquet.Value { return parquet.ByteArrayValue([]byte(v.Bytes())) }}
	parquetDouble = parquetType{parquet.Leaf(parquet.DoubleType), func(v value.Value) parquet.Value {
		x, _ := v.Number()
		return parquet.DoubleValue(x)
	}}
	parquetTime = parquetType{parquet.Timestamp(parquet.Millisecond), func(v value.Value) parquet.Value {
		at, _ := time.Parse(time.RFC3339, v.Bytes()) // Pawpaw wrote it
		return parquet.Int64Value(at.UnixMilli())
	}}
)

// typeOf returns the narrowest type that keeps a column's values apart.
func (r Result) typeOf(column int) parquetType {
	isKey := column < r.Rows.Keys
	if column == 0 && isKey && r.repeats() {
		return parquetTime
	}
	has := map[value.Kind]bool{}
	var huge, fraction bool
	for _, row := range r.Rows.Rows {
		v := row[column]
		has[v.Kind()] = true
		huge = huge || v.Kind() == value.KindInt && (v.Int() > 1<<53 || v.Int() < -1<<53)
		fraction = fraction || v.Canonical().Kind() == value.KindReal
	}
	switch numbers := has[value.KindInt] || has[value.KindReal]; {
	case has[value.KindBlob] && !has[value.KindText] && !numbers:
		return parquetBytes
	case isKey && (has[value.KindText] || has[value.KindBlob] || !numbers || huge && fraction):
		return parquetString
	case has[value.KindInt] && !fraction:
		return parquetInt
	default:
		return parquetDouble
	}
}

// repeats tells Pawpaw's own first column from a dimension of the same name.
func (r Result) repeats() bool {
	if len(r.Windows) == 0 || r.Columns[0] != result.WindowColumn {
		return false
	}
	return !slices.ContainsFunc(r.Rows.Rows, func(row []value.Value) bool {
		_, err := time.Parse(time.RFC3339, row[0].Bytes())
		return err != nil
	})
}

// orderedGroup keeps the columns in the result's order. A parquet.Group sorts them by name.
type orderedGroup struct {
	parquet.Group
	names []string
}

func (g orderedGroup) Fields() []parquet.Field {
	fields := g.Group.Fields()
	slices.SortFunc(fields, func(a, b parquet.Field) int { return slices.Index(g.names, a.Name()) - slices.Index(g.names, b.Name()) })
	return fields
}

// WriteParquet writes the rows, with the rest of the JSON document as the metadata "pawpaw".
func (r Result) WriteParquet(w io.Writer) error {
	group, types := orderedGroup{parquet.Group{}, r.Columns}, make([]parquetType, len(r.Columns))
	for i, name := range r.Columns {
		types[i] = r.typeOf(i)
		group.Group[name] = parquet.Optional(types[i].node)
	}
	if len(group.Group) < len(r.Columns) {
		return errors.New("two of the result's columns have the same name, which Parquet does not allow")
	}
	about := r
	about.Rows = nil
	metadata, err := json.Marshal(about)
	if err != nil {
		return err
	}
	out := parquet.NewWriter(w, parquet.NewSchema("result", group), parquet.Compression(&parquet.Snappy), parquet.KeyValueMetadata("pawpaw", string(metadata)))
	encoded := []parquet.Row{make(parquet.Row, len(r.Columns))}
	for _, row := range r.Rows.Rows {
		for i, v := range row {
			if encoded[0][i] = parquet.NullValue().Level(0, 0, i); !v.IsNull() {
				encoded[0][i] = types[i].encode(v).Level(0, 1, i)
			}
		}
		if _, err := out.WriteRows(encoded); err != nil {
			return err
		}
	}
	return out.Close()
}
