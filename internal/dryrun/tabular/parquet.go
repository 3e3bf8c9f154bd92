package tabular

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular/parquetpage"
)

const parquetMagic = "PAR1"

// A leaf is a column of a Parquet file.
type leaf struct {
	parquetpage.Column
	name     string
	repeated bool
	spell    func(stored []byte) cell
}

func (t *Table) readParquet(content []byte) error {
	err := t.readParquetColumns(content)
	if errors.Is(err, parquetpage.ErrDamaged) {
		return t.fault(0, err.Error(), "copy it again")
	}
	return err
}

func (t *Table) readParquetColumns(content []byte) error {
	file, err := parquetpage.Open(content, func(n int64) error { return t.memory.affords(n) })
	if err != nil {
		return err
	}
	defer file.Close()
	leaves, err := t.parquetLeaves(file.Schema)
	if err != nil {
		return err
	}
	var rows int64
	for _, group := range file.RowGroups {
		if rows += group.NumRows; len(group.Columns) != len(leaves) || group.NumRows < 0 {
			return parquetpage.ErrDamaged
		} else if err := t.memory.affords(min(group.NumRows, rows, math.MaxInt32)); err != nil {
			return err
		}
	}
	if err := t.memory.affords(rows * int64(4+cellOverhead*len(leaves))); err != nil {
		return err
	}
	for i, l := range leaves {
		if l.repeated {
			t.warn(0, "column %.40q is a list or a map, so it is left out", l.name)
			continue
		}
		if err := t.addColumn(0, l.name); err != nil {
			return err
		}
		c := t.columns[len(t.columns)-1]
		add := func(stored []byte, present bool) error {
			if !present {
				return t.addCell(c, 0, cell{})
			}
			return t.addCell(c, 0, l.spell(stored))
		}
		for _, group := range file.RowGroups {
			if err := file.ReadChunk(l.Column, &group.Columns[i].MetaData, int(group.NumRows), add); err != nil {
				return err
			}
		}
	}
	for row := range rows {
		t.lines = append(t.lines, int32(row+1))
	}
	return t.memory.spend(4 * rows)
}

// parquetLeaves flattens the schema. A field of a struct is named as in place.city.
func (t *Table) parquetLeaves(elements []format.SchemaElement) (leaves []leaf, _ error) {
	const deepest = 32
	type parent struct {
		leaf
		children int32
	}
	if len(elements) == 0 {
		return nil, parquetpage.ErrDamaged
	}
	parents := []parent{{children: elements[0].NumChildren.V}}
	for _, e := range elements[1:] {
		for len(parents) > 0 && parents[len(parents)-1].children <= 0 {
			parents = parents[:len(parents)-1]
		}
		if len(parents) == 0 || len(parents) > deepest {
			return nil, parquetpage.ErrDamaged
		}
		above := &parents[len(parents)-1]
		above.children--
		l := above.leaf
		l.name, l.repeated = strings.TrimPrefix(fmt.Sprintf("%s.%.2000s", l.name, e.Name), "."), l.repeated || e.RepetitionType.V == format.Repeated
		if e.RepetitionType.V != format.Required {
			l.Depth++
		}
		if e.NumChildren.V > 0 || !e.Type.Valid {
			parents = append(parents, parent{l, e.NumChildren.V})
			continue
		}
		l.Type, l.Length, l.spell = e.Type.V, int(e.TypeLength.V), speller(e)
		if leaves = append(leaves, l); len(leaves) > MaxColumns {
			return nil, t.tooManyColumns(0)
		}
	}
	return leaves, nil
}

// logicalType returns a column's meaning, which older writers give as a converted type.
func logicalType(e format.SchemaElement) format.LogicalTypeValue {
	if e.LogicalType.Value != nil || !e.ConvertedType.Valid {
		return e.LogicalType.Value
	}
	unit := format.TimeUnit{Value: &format.MilliSeconds{}}
	if e.ConvertedType.V == deprecated.TimeMicros || e.ConvertedType.V == deprecated.TimestampMicros {
		unit.Value = &format.MicroSeconds{}
	}
	switch e.ConvertedType.V {
	case deprecated.Decimal:
		return &format.DecimalType{Scale: e.Scale.V}
	case deprecated.Date:
		return &format.DateType{}
	case deprecated.TimeMillis, deprecated.TimeMicros:
		return &format.TimeType{Unit: unit}
	case deprecated.TimestampMillis, deprecated.TimestampMicros:
		return &format.TimestampType{Unit: unit, IsAdjustedToUTC: true}
	case deprecated.Uint32, deprecated.Uint64:
		return &format.IntType{}
	}
	return nil
}

const timestampLayout = time.DateTime + ".999999999"

// speller returns what turns a column's stored values into cells. They have their type's width.
func speller(e format.SchemaElement) func([]byte) cell {
	whole := e.Type.V == format.Int32 || e.Type.V == format.Int64
	switch meaning := logicalType(e).(type) {
	case *format.DecimalType:
		return func(b []byte) cell { return decimalCell(b, whole, int(meaning.Scale)) }
	case *format.DateType:
		return func(b []byte) cell { return cell{time.Unix(signed(b)*86400, 0).UTC().Format(time.DateOnly), text} }
	case *format.TimeType:
		return func(b []byte) cell { return cell{instant(b, meaning.Unit).Format(time.TimeOnly + ".999999999"), text} }
	case *format.TimestampType:
		layout := timestampLayout
		if meaning.IsAdjustedToUTC {
			layout += "Z07:00"
		}
		return func(b []byte) cell { return cell{instant(b, meaning.Unit).Format(layout), text} }
	case *format.IntType:
		if !meaning.IsSigned {
			return func(b []byte) cell { return cell{strconv.FormatUint(unsigned(b), 10), number} }
		}
	case *format.UUIDType:
		if e.Type.V == format.FixedLenByteArray && e.TypeLength.V == 16 {
			return func(b []byte) cell {
				return cell{fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:]), text}
			}
		}
	case *format.Float16Type:
		return func(b []byte) cell { return halfCell(uint16(unsigned(b))) }
	}
	return func(b []byte) cell { return physicalCell(e.Type.V, b) }
}

func physicalCell(stored format.Type, b []byte) cell {
	switch stored {
	case format.Boolean:
		return truthCell(unsigned(b) != 0)
	case format.Int32, format.Int64:
		return cell{strconv.FormatInt(signed(b), 10), number}
	case format.Float:
		return realCell(float64(math.Float32frombits(uint32(unsigned(b)))), 32)
	case format.Double:
		return realCell(math.Float64frombits(unsigned(b)), 64)
	case format.Int96:
		// Spark's timestamp: nanoseconds, then a Julian day.
		const unixEpoch = 2_440_588
		return cell{time.Unix((signed(b[8:])-unixEpoch)*86400, signed(b[:8])).UTC().Format(timestampLayout + "Z07:00"), text}
	}
	// Some writers do not mark their strings.
	if s := string(b); utf8.ValidString(s) && !strings.ContainsRune(s, 0) {
		return cell{s, text}
	}
	return cell{string(b), blob}
}

func unsigned(b []byte) uint64 {
	var padded [8]byte
	copy(padded[:], b)
	return binary.LittleEndian.Uint64(padded[:])
}

func signed(b []byte) int64 {
	if len(b) == 4 {
		return int64(int32(unsigned(b)))
	}
	return int64(unsigned(b))
}

func instant(b []byte, unit format.TimeUnit) time.Time {
	switch unit.Value.(type) {
	case *format.MilliSeconds:
		return time.UnixMilli(signed(b)).UTC()
	case *format.MicroSeconds:
		return time.UnixMicro(signed(b)).UTC()
	default:
		return time.Unix(0, signed(b)).UTC()
	}
}

// decimalCell reads an integer, or big-endian two's complement, and moves its point.
func decimalCell(b []byte, whole bool, scale int) cell {
	const widest, mostDigits = 32, 76
	if len(b) > widest || scale < 0 || scale > mostDigits {
		return cell{string(b), blob}
	}
	n := big.NewInt(signed(b))
	if !whole {
		if n.SetBytes(b); len(b) > 0 && b[0] >= 0x80 {
			n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
		}
	}
	return cell{new(big.Rat).SetFrac(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(scale)), nil)).FloatString(scale), number}
}

// halfCell reads IEEE 754's binary16.
func halfCell(bits uint16) cell {
	exponent, x := int(bits>>10&31), float64(bits&1023)
	if exponent == 31 {
		return cell{}
	} else if exponent > 0 {
		x += 1024
	}
	return realCell(math.Copysign(math.Ldexp(x, max(exponent, 1)-25), float64(int16(bits))), 32)
}
