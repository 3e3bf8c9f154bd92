package histogram

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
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
	if got := pawtest.Must(ParseSums(b, len(sums))); !slices.Equal(got, sums) {
		t.Error("the sums changed on their way")
	}
}

func TestSmallSumsAreOrdinaryVarints(t *testing.T) {
	for _, x := range []int64{0, -1, 63, -65, 1 << 40, math.MaxInt64, math.MinInt64} {
		if got, want := (Sum{}).Add(x).Append(nil), binary.AppendVarint(nil, x); !bytes.Equal(got, want) {
			t.Errorf("%d: got %x, want %x", x, got, want)
		}
	}
}

func TestParseSumsRefusesDamage(t *testing.T) {
	for name, b := range map[string][]byte{"too few": {1}, "too many": {1, 2, 3}, "cut short": {1, 2, 0x80}} {
		t.Run(name, func(t *testing.T) {
			_, err := ParseSums(b, 2)
			pawtest.WantError(t, err, "do not match the plan")
		})
	}
	_, err := ParseSums(append(bytes.Repeat([]byte{0xff}, 18), 4), 1)
	pawtest.WantError(t, err, "128 bits")
}
