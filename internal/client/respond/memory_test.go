//go:build linux

package respond_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const (
	series = " FROM generate_series(1, 100000)"
	// sorted makes SQLite hold about so many bytes for each row, until the last is out.
	sorted = series + " ORDER BY randomblob(%d)"
	sums   = "metricCols: {sum: [a, b, c, d]}, bounds: {a: [0, 9], b: [0, 9], c: [0, 9], d: [0, 9]}"
	abcd   = "SELECT value k, value a, value b, value c, value d"
)

// greedy has queries that are built to take memory: their SQL, and their other settings.
var greedy = map[string][2]string{
	"sort":        {"SELECT value k" + fmt.Sprintf(sorted, 5000), "dimensionCols: k"},
	"huge result": {"SELECT zeroblob(60000) k, zeroblob(60000) v FROM generate_series(1, 20000)", "dimensionCols: k, metricCols: {count: v}"},
	"long keys":   {"SELECT printf('%4000d', value) k FROM generate_series(1, 4500) ORDER BY random()", "dimensionCols: k, maxKeyBytes: 4092, maxKeysPerDevice: 400"},
	"many keys":   {"SELECT value k" + fmt.Sprintf(sorted, 60), "dimensionCols: k, domain: {k: {from: 1, to: 100000}}, maxKeysPerDevice: 40000"},
	"many sums":   {abcd + fmt.Sprintf(sorted, 60), "dimensionCols: k, maxKeyBytes: 8, maxKeysPerDevice: 35000, " + sums},
	"most keys":   {"SELECT value k" + fmt.Sprintf(sorted, 60), "dimensionCols: k, maxKeyBytes: 8, maxKeysPerDevice: 100000"},
	"many rows":   {abcd + fmt.Sprintf(sorted, 100), "maxRowsPerKey: 100000, metricCols: {quantile: [a, b, c, d]}, bounds: {a: [0, 1e5], b: [0, 1e5], c: [0, 1e5], d: [0, 1e5]}"},
	"distinct":    {"SELECT printf('%60000d', value) v FROM generate_series(1, 3000)", "maxRowsPerKey: 3000, metricCols: {distinct: v}"},
	"searches":    {"SELECT trim('a', replace(printf('%8000d', value), ' ', 'b')) k FROM generate_series(1, 600) ORDER BY randomblob(60000)", "dimensionCols: k"},
	"dates":       {"SELECT datetime(value, 'unixepoch', 'localtime') k" + fmt.Sprintf(sorted, 200), "dimensionCols: k"},
}

// statusMiB returns one of the process's sizes.
func statusMiB(name string) (kib float64) {
	_, rest, _ := strings.Cut(string(pawtest.Must(os.ReadFile("/proc/self/status"))), name+":")
	pawtest.Must(fmt.Sscan(rest, &kib))
	return kib / 1024
}

func TestRunningOutOfMemoryLeaksNone(t *testing.T) {
	const times, mib = 20, 8
	for _, sql := range []string{greedy["sort"][0], "SELECT date(" + strings.Repeat("zeroblob(60000), ", 40) + "value) k" + series} {
		task, before := newTask(sql, "dimensionCols: k"), statusMiB("VmRSS")
		for range times {
			if a := evaluate(t.Context(), task, sandbox.Limits{Time: time.Minute, Memory: mib << 20}); !errors.Is(a.Failure, sandbox.ErrMemory) {
				t.Fatalf("%.30s: got %v, want ErrMemory", sql, a.Failure)
			}
		}
		if grown := statusMiB("VmRSS") - before; grown > times*mib/4 {
			t.Errorf("%.30s: the process grew by %.0f MiB", sql, grown)
		}
	}
}

// TestMain plays one process of BenchmarkPeakMemory when it is told to.
func TestMain(m *testing.M) {
	names := os.Getenv("PAWPAW_GREEDY")
	if names == "" {
		os.Exit(m.Run())
	}
	var tasks []*respond.Task
	for name := range strings.SplitSeq(names, ",") {
		tasks = append(tasks, newTask(greedy[name][0], greedy[name][1]))
	}
	box, rng, failed := sandbox.New(nil, sandbox.Limits{Time: time.Minute}), respond.NewRand(), 0
	debug.FreeOSMemory()
	before := statusMiB("VmHWM")
	for _, task := range tasks {
		if task.Evaluate(context.Background(), box, rng).Failure != nil {
			failed++
		}
	}
	fmt.Println(statusMiB("VmHWM")-before, failed)
}

// BenchmarkPeakMemory reports how far greedy queries raise a process's peak resident
// memory under the default cap of 32 MiB: each alone, and then all in turn, twice.
func BenchmarkPeakMemory(b *testing.B) {
	// The margin is for the garbage that Go's collector always allows.
	const mostMiB = sandbox.DefaultMemory>>20 + 6
	names := slices.Sorted(maps.Keys(greedy))
	for _, list := range append(names, strings.Join(slices.Repeat(names, 2), ",")) {
		name := list
		if strings.Contains(list, ",") {
			name = "all"
		}
		b.Run(name, func(b *testing.B) {
			var worst, failed float64
			for b.Loop() {
				cmd := exec.CommandContext(b.Context(), os.Args[0])
				cmd.Env = append(os.Environ(), "PAWPAW_GREEDY="+list, "GOGC=100")
				out, err := cmd.CombinedOutput()
				var rise float64
				if _, scanErr := fmt.Sscan(string(out), &rise, &failed); err != nil || scanErr != nil {
					b.Fatalf("the process ended with %v: %s", err, out)
				}
				worst = max(worst, rise)
			}
			b.ReportMetric(failed, "empty-reports")
			if b.ReportMetric(worst, "MiB"); worst > mostMiB {
				b.Errorf("%.1f MiB is over the target of %d", worst, mostMiB)
			}
		})
	}
}
