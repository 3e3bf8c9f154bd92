package audit

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

var (
	full      = flag.Bool("full", false, "run the slow tests, give the slow mechanisms as many trials as the rest, and the audits ten times as many")
	underRace bool
)

// statistical marks a test of many trials.
func statistical(t *testing.T) {
	if underRace {
		t.Skip("the trials share nothing between goroutines, and take ten times as long under the race detector")
	}
	t.Parallel()
}

// slow marks a test that runs only with PAWPAW_SLOW or -full.
func slow(t *testing.T) {
	t.Helper()
	if !*full {
		pawtest.Slow(t)
	}
}

// slowIf marks the subtests whose names have any of some parts.
func slowIf(t *testing.T, name string, parts ...string) {
	t.Helper()
	if slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(name, part) }) {
		slow(t)
	}
}

// tryCompile compiles a query over the columns k, x and y. Its arguments are YAML:
// the other fields of `query`, those of `privacy`, and those of `schedule`.
func tryCompile(body, privacy, schedule string) (*metric.Codec, error) {
	file := fmt.Sprintf("query: {onDeviceQuery: 'SELECT k, x, y FROM t', %s}\nprivacy: {%s}\nschedule: {%s}\n", body, privacy, schedule)
	q, err := query.Parse("q.yaml", []byte(file))
	if err != nil {
		return nil, err
	}
	compiled, err := q.Compile("CREATE TABLE t (k NUMERIC, x NUMERIC, y NUMERIC)")
	if err != nil {
		return nil, err
	}
	return metric.Open(compiled)
}

func compile(body, privacy string) *metric.Codec { return pawtest.Must(tryCompile(body, privacy, "")) }

// A device is what its SQL returned: the dimensions, then the metrics' columns.
type device = [][]value.Value

func row(numbers ...float64) []value.Value {
	values := make([]value.Value, len(numbers))
	for i, x := range numbers {
		values[i] = value.Real(x)
	}
	return values
}

// fleet returns n devices of one row each.
func fleet(n int, rowOf func(i int) []value.Value) []device {
	devices := make([]device, n)
	for i := range devices {
		devices[i] = device{rowOf(i)}
	}
	return devices
}

// even returns the ith of n numbers that are spread evenly from 0 to high.
func even(i, n int, high float64) float64 { return (float64(i) + 0.5) / float64(n) * high }

func square(x float64) float64 { return x * x }

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, seed)) }

// A run is reports in the enclave. It is these tests' one way to reach it.
type run struct {
	*metric.Codec
	sum    enclave.Rehearsal
	losses metric.Losses
}

func collect(c *metric.Codec, devices []device, rng *rand.Rand) *run {
	r := &run{Codec: c, sum: enclave.NewRehearsal(c.Plan)}
	for _, rows := range devices {
		payload, losses, err := c.Encode(rows, rng)
		if err != nil || len(payload) != c.Plan.PayloadSize() {
			panic(fmt.Sprintf("encoding gave %d bytes of %d: %v", len(payload), c.Plan.PayloadSize(), err))
		}
		r.sum.Add(payload)
		r.losses.Add(losses)
	}
	return r
}

// collectRaw takes payloads that no encoder made.
func collectRaw(p *plan.Plan, payloads ...[]byte) *run {
	r := &run{Codec: &metric.Codec{Plan: p}, sum: enclave.NewRehearsal(p)}
	for _, payload := range payloads {
		r.sum.Add(payload)
	}
	return r
}

func (r *run) release(n plan.Noise) *planv1.Histogram { return r.sum.Releases(n)() }

func (r *run) sealedSize(n plan.Noise) int { return r.sum.SealedSize(n) }

// result decodes a last release, with fresh noise from the enclave.
func (r *run) result(view metric.View) *metric.Table {
	return pawtest.Must(r.Decode(r.release(r.Plan.Noise(true)), view))
}

// results decodes many last releases of the same reports as one table. Deriving the noise
// and its intervals takes much longer than drawing it, and this way is done once.
func (r *run) results(times int, view metric.View) *metric.Table {
	next := r.sum.Releases(r.Plan.Noise(true))
	all := next()
	for range times - 1 {
		all.Buckets = append(all.Buckets, next().GetBuckets()...)
	}
	return pawtest.Must(r.Decode(all, view))
}

// column returns one estimate of every row.
func column(table *metric.Table, name string) []metric.Estimate {
	at := slices.Index(table.Estimates, name)
	estimates := make([]metric.Estimate, len(table.Rows))
	for i, r := range table.Rows {
		estimates[i] = r.Estimates[at]
	}
	return estimates
}

// A normal variable strays sureZ standard deviations with chance 2e-9. There are
// under 500 checks, so all together fail by chance less than once in a million runs.
const sureZ, sureChance = 6, 2e-9

// plausible returns the least and greatest chances under which hits out of n
// are no rarer than sureChance/tests, by Chernoff's bound.
func plausible(hits, n, tests int) (low, high float64) {
	rate, limit := float64(hits)/float64(n), math.Log(2*float64(tests)/sureChance)/float64(n)
	term := func(a, b float64) float64 {
		if a == 0 {
			return 0
		}
		return a * math.Log(a/b)
	}
	edge := func(outside float64) float64 {
		inside := rate
		for range 50 {
			if mid := (inside + outside) / 2; term(rate, mid)+term(1-rate, 1-mid) > limit {
				outside = mid
			} else {
				inside = mid
			}
		}
		return outside
	}
	return edge(0), edge(1)
}

// wantChance fails the test unless hits out of n could come from the given chance.
func wantChance(t *testing.T, what string, hits, n int, chance float64) {
	t.Helper()
	if low, high := plausible(hits, n, 10); chance < low || chance > high {
		t.Errorf("%s: %d of %d, want a share of %.4f", what, hits, n, chance)
	}
}
