package histogram

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestSumAgreesWithBigIntegers(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	edges := []int64{0, 1, -1, math.MaxInt64, math.MinInt64}
	for range 200 {
		var s Sum
		want := new(big.Int)
		for range 50 {
			x := int64(rng.Uint64()) >> rng.IntN(64)
			if rng.IntN(2) == 0 {
				x = edges[rng.IntN(len(edges))]
			}
			s = s.Add(x)
			want.Add(want, big.NewInt(x))
			f, _ := want.Float64()
			if s.Big().Cmp(want) != 0 || s.Positive() != (want.Sign() > 0) || math.Abs(s.Float()-f) > math.Abs(f)*1e-15 {
				t.Fatalf("got %v (%g, positive %t), want %v", s.Big(), s.Float(), s.Positive(), want)
			}
		}
	}
}

func TestSumsSurviveARelease(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	sums := []Sum{{}, {high: math.MaxInt64, low: math.MaxUint64}, {high: math.MinInt64}, {low: 1 << 63}, {high: -1}}
	for range 2000 {
		sums = append(sums, Sum{high: int64(rng.Uint64()) >> rng.IntN(64), low: rng.Uint64() >> rng.IntN(64)})
	}
	var b []byte
	for _, s := range sums {
		b = s.Append(b)
	}
	for _, want := range sums {
		got, rest, err := ParseSum(b)
		if b = rest; err != nil || got != want {
			t.Fatalf("%v came back as %v: %v", want, got, err)
		}
	}
}

func TestSmallSumsAreOrdinaryVarints(t *testing.T) {
	for _, x := range []int64{0, -1, 63, -65, 1 << 40, math.MaxInt64, math.MinInt64} {
		if got, want := (Sum{}).Add(x).Append(nil), binary.AppendVarint(nil, x); !bytes.Equal(got, want) {
			t.Errorf("%d: got %x, want %x", x, got, want)
		}
	}
}

func TestParseSumRefusesDamage(t *testing.T) {
	for want, b := range map[string][]byte{"a bucket's sums": {}, "end too soon": {0x80}, "128 bits": append(bytes.Repeat([]byte{0xff}, 18), 4)} {
		_, _, err := ParseSum(b)
		pawtest.WantError(t, err, want)
	}
}
