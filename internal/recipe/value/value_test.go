package value

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var samples = []Value{
	{}, Real(-1e300), Int(math.MinInt64), Int(-1), Real(-0.5), Int(0), Real(math.Copysign(0, -1)), Real(0.1), Int(1), Real(1),
	Int(1 << 53), Int(1<<53 + 1), Real(1 << 53), Int(math.MaxInt64), Real(1 << 63),
	Text(""), Text("1"), Text("007"), Text("a"), Text("a\x00b"), Text("é"), Blob(nil), Blob([]byte("a")),
}

func literal(v Value) string {
	switch v.Kind() {
	case KindNull:
		return "NULL"
	case KindReal:
		return "CAST(" + v.String() + " AS REAL)"
	case KindText:
		return "CAST(" + Blob([]byte(v.Bytes())).String() + " AS TEXT)"
	default:
		return v.String()
	}
}

func TestKeysAndOrderAgreeWithSQLite(t *testing.T) {
	conn := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, conn.Close()) }()
	for _, a := range samples {
		for _, b := range samples {
			// The plus signs drop the casts' affinity.
			x, y := "+"+literal(a), "+"+literal(b)
			stmt, _, err := conn.Prepare("SELECT " + x + " IS " + y + ", coalesce(" + x + " < " + y + ", " + y + " NOT NULL)")
			pawtest.OK(t, err)
			stmt.Step()
			same, less := stmt.ColumnBool(0), stmt.ColumnBool(1)
			pawtest.OK(t, stmt.Close())
			if (Key(a) == Key(b)) != same || (Compare(a, b) == 0) != same || (Compare(a, b) < 0) != less {
				t.Errorf("%s and %s: SQLite says same %v, less %v; got Compare %d", x, y, same, less, Compare(a, b))
			}
		}
	}
}

func TestValuesSurviveEveryEncoding(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		var row []Value
		var encoded []byte
		for range rng.IntN(4) {
			v := samples[rng.IntN(len(samples))]
			row, encoded = append(row, v), v.Append(encoded)
			if FromProto(v.Proto()) != v {
				t.Fatalf("%v changed on the wire", v)
			}
		}
		if decoded := make([]Value, len(row)); !Decode(decoded, string(encoded)) || !slices.Equal(decoded, row) {
			t.Fatalf("%v was decoded as %v", row, decoded)
		}
		if parsed, ok := ParseKey(Key(row...), len(row)); !ok || slices.CompareFunc(parsed, row, Compare) != 0 {
			t.Fatalf("the key %v was parsed as %v", row, parsed)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	for _, v := range samples {
		f.Add(string(v.Append(v.Append(nil))))
	}
	f.Add("\x03\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x09")
	f.Fuzz(func(t *testing.T, key string) {
		if values, ok := ParseKey(key, 2); ok && Key(values...) != key {
			t.Errorf("%q and %q both parse as %v", key, Key(values...), values)
		}
	})
}

func TestParseNumberLeavesIdentifiersAlone(t *testing.T) {
	for text, want := range map[string]Value{"0": Int(0), "-12": Int(-12), "0.5": Real(0.5), ".5": Real(0.5), "1e-8": Real(1e-8), "9007199254740993": Int(1<<53 + 1)} {
		if got, ok := ParseNumber(text); !ok || got != want {
			t.Errorf("ParseNumber(%q) = %v, %v", text, got, ok)
		}
	}
	for _, text := range []string{"", "-", "007", "-01", "+4915", "99999999999999999999", "NaN", "Inf", "0x10", "1_000", "1e999", "1-2", "e5"} {
		if got, ok := ParseNumber(text); ok {
			t.Errorf("ParseNumber(%q) = %v, want no number", text, got)
		}
	}
}
