//go:build linux

package device_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const benchQueries = 100

func visitRow(i int) device.Row {
	return device.Row{"city": device.Text(fmt.Sprint("city ", i%20)), "seconds": device.Int(int64(i % 600)), "email": device.Text(marker)}
}

// measureCheckIn runs the app once, and returns its CPU time and its peak memory in MB.
func measureCheckIn(b *testing.B, app string, c device.Config) (time.Duration, float64) {
	cmd := exec.CommandContext(b.Context(), app)
	cmd.Stdin = bytes.NewReader(pawtest.Must(json.Marshal(struct {
		Dir, Schema string
		Key         []byte
		Server      device.Server
		Now         time.Time
	}{c.Dir, c.Schema, c.Key, c.Server, c.Now()})))
	out, err := cmd.CombinedOutput()
	var answered, kib int
	if _, scanErr := fmt.Sscan(string(out), &answered, &kib); err != nil || scanErr != nil || answered != benchQueries {
		b.Fatalf("the app ended with %v: %s", err, out)
	}
	return cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), float64(kib) * 1024 / 1e6
}

// BenchmarkCheckIn answers 100 different queries over 1,000 rows. The device has a
// process to itself, and the figures cover all of it, from start to exit.
func BenchmarkCheckIn(b *testing.B) {
	const mostCPU, mostMB = 300 * time.Millisecond, 40
	app := filepath.Join(b.TempDir(), "checkin")
	pawtest.OK(b, exec.CommandContext(b.Context(), "go", "build", "-buildvcs=false", "-o", app, "./internal/checkin").Run())
	for name, window := range map[string]string{"one window": "", "100 windows": ", schedule: {window: %dh}"} {
		b.Run(name, func(b *testing.B) {
			w := newWorld(b)
			w.clock.Advance(time.Second)
			for i := range benchQueries {
				w.Submit(fmt.Sprintf(`{name: q%d, privacy: {centralDP: {epsilon: 0.1}}, query: {
					onDeviceQuery: "SELECT city, sum(seconds) AS s FROM visits WHERE seconds >= %[1]d GROUP BY city",
					dimensionCols: [city], metricCols: {mean: [s]}, bounds: {s: [0, 36000]}, maxKeysPerDevice: 20}%s}`,
					i, strings.ReplaceAll(window, "%d", fmt.Sprint(i+1))))
			}
			w.clock.Advance(-time.Second)
			var cpu time.Duration
			var peak float64
			for b.Loop() {
				config := w.config()
				p := open(b, config)
				rows := make([]device.Row, 1000)
				for i := range rows {
					rows[i] = visitRow(i)
				}
				pawtest.OK(b, p.Append(b.Context(), "visits", rows...))
				pawtest.OK(b, p.Close())
				took, mb := measureCheckIn(b, app, config)
				cpu, peak = cpu+took, max(peak, mb)
			}
			cpu /= time.Duration(b.N)
			b.ReportMetric(cpu.Seconds()*1000, "cpu-ms")
			if b.ReportMetric(peak, "peak-MB"); cpu > mostCPU || peak > mostMB {
				b.Errorf("%s and %.1f MB is over the target of %s and %d MB", cpu, peak, mostCPU, mostMB)
			}
		})
	}
}

// BenchmarkAppend reports the cost of a call with one row, and with a hundred.
func BenchmarkAppend(b *testing.B) {
	for _, n := range []int{1, 100} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			config := newWorld(b).config()
			config.Now = nil
			p, rows := open(b, config), slices.Repeat([]device.Row{visitRow(n)}, n)
			before := processCPU()
			for b.Loop() {
				pawtest.OK(b, p.Append(b.Context(), "visits", rows...))
			}
			b.ReportMetric(float64((processCPU()-before).Microseconds())/float64(b.N), "cpu-µs")
		})
	}
}

func processCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only for bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
