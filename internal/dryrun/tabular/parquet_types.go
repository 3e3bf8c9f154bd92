package tabular

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/big"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"
	"github.com/x448/float16"
)

var (
	millis, micros = format.TimeUnit{Value: &format.MilliSeconds{}}, format.TimeUnit{Value: &format.MicroSeconds{}}
	// converted has what the types of older writers mean.
	converted = map[deprecated.ConvertedType]format.LogicalTypeValue{
		deprecated.List: &format.ListType{}, deprecated.Map: &format.MapType{}, deprecated.MapKeyValue: &format.MapType{},
		deprecated.Uint32: &format.IntType{}, deprecated.Uint64: &format.IntType{}, deprecated.Date: &format.DateType{},
		deprecated.TimeMillis: &format.TimeType{Unit: millis}, deprecated.TimeMicros: &format.TimeType{Unit: micros},
		deprecated.TimestampMillis: &format.TimestampType{Unit: millis, IsAdjustedToUTC: true},
		deprecated.TimestampMicros: &format.TimestampType{Unit: micros, IsAdjustedToUTC: true},
	}
)

func logicalType(e *format.SchemaElement) format.LogicalTypeValue {
	if e.LogicalType.Value != nil || !e.ConvertedType.Valid {
		return e.LogicalType.Value
	} else if e.ConvertedType.V == deprecated.Decimal {
		return &format.DecimalType{Scale: e.Scale.V}
	}
	return converted[e.ConvertedType.V]
}

const timestampLayout = time.DateTime + ".999999999"

// spell turns a stored value into a cell.
func spell(e *format.SchemaElement, v parquet.Value) cell {
	if v.IsNull() {
		return cell{}
	}
	n := v.Int64()
	switch meaning := logicalType(e).(type) {
	case *format.DecimalType:
		return decimalCell(v, int(meaning.Scale))
	case *format.DateType:
		return cell{time.Unix(n*86400, 0).UTC().Format(time.DateOnly), text}
	case *format.TimeType:
		return cell{instant(n, meaning.Unit).Format(time.TimeOnly + ".999999999"), text}
	case *format.TimestampType:
		if meaning.IsAdjustedToUTC {
			return cell{instant(n, meaning.Unit).Format(timestampLayout + "Z07:00"), text}
		}
		return cell{instant(n, meaning.Unit).Format(timestampLayout), text}
	case *format.IntType:
		if !meaning.IsSigned && v.Kind() == parquet.Int32 {
			n = int64(v.Uint32())
		} else if !meaning.IsSigned {
			return cell{strconv.FormatUint(v.Uint64(), 10), number}
		}
	case *format.UUIDType:
		if b := v.Bytes(); len(b) == 16 {
			return cell{fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:]), text}
		}
	case *format.Float16Type:
		return realCell(float64(float16.Frombits(binary.LittleEndian.Uint16(v.Bytes())).Float32()), 32)
	}
	switch v.Kind() {
	case parquet.Boolean:
		return truthCell(v.Boolean())
	case parquet.Int32, parquet.Int64:
		return cell{strconv.FormatInt(n, 10), number}
	case parquet.Float:
		return realCell(float64(v.Float()), 32)
	case parquet.Double:
		return realCell(v.Double(), 64)
	case parquet.Int96:
		// Spark's timestamp: nanoseconds, then a Julian day.
		const unixEpoch = 2_440_588
		return cell{time.Unix((int64(int32(v.Int96()[2]))-unixEpoch)*86400, v.Int96().Int64()).UTC().Format(timestampLayout + "Z07:00"), text}
	}
	// Some writers do not mark their strings.
	if b := v.ByteArray(); utf8.Valid(b) && bytes.IndexByte(b, 0) < 0 {
		return cell{string(b), text}
	}
	return cell{string(v.ByteArray()), blob}
}

func instant(n int64, unit format.TimeUnit) time.Time {
	tick := unit.Value.Duration().Nanoseconds()
	return time.Unix(n/(1e9/tick), n%(1e9/tick)*tick).UTC()
}

// decimalCell reads an integer, or big-endian two's complement, and moves its point.
func decimalCell(v parquet.Value, scale int) cell {
	const widest, mostDigits = 32, 76
	b, n := v.Bytes(), big.NewInt(v.Int64())
	if len(b) > widest || scale < 0 || scale > mostDigits {
		return cell{string(b), blob}
	}
	if v.Kind() >= parquet.ByteArray {
		if n.SetBytes(b); len(b) > 0 && b[0] >= 0x80 {
			n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
		}
	}
	return cell{new(big.Rat).SetFrac(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(scale)), nil)).FloatString(scale), number}
}
