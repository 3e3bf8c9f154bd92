package tabular

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"
)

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
	case deprecated.List:
		return &format.ListType{}
	case deprecated.Map, deprecated.MapKeyValue:
		return &format.MapType{}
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
