//go:build unix

package simulate_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hpke"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

const timeByCity = `
query:
  onDeviceQuery: SELECT city, day, SUM(seconds) AS timeSpent FROM visits GROUP BY city, day
  dimensionCols: [city, day]
  metricCols: {mean: [timeSpent]}
  bounds: {timeSpent: [0, 3600]}
  maxKeysPerDevice: 7
privacy: {centralDP: {epsilon: 1}}
`

// cpuOf returns the CPU time that the whole process spends during f.
func cpuOf(b *testing.B, f func()) time.Duration {
	var before, after syscall.Rusage
	pawtest.OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &before))
	f()
	pawtest.OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &after))
	return time.Duration(after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano())
}

// openCost is the CPU time of one X25519 open in crypto/hpke.
func openCost(b *testing.B) time.Duration {
	const opens = 5000
	key := pawtest.Must(hpke.DHKEM(ecdh.X25519()).GenerateKey())
	sealed := pawtest.Must(hpke.Seal(key.PublicKey(), hpke.HKDFSHA256(), hpke.AES128GCM(), nil, make([]byte, 256)))
	return cpuOf(b, func() {
		for range opens {
			pawtest.Must(hpke.Open(key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, sealed))
		}
	}) / opens
}

// BenchmarkSimulate goes from a CSV file to a result, with five rows for each device.
// Its target is at most 8 opens/device.
func BenchmarkSimulate(b *testing.B) {
	const devices, rowsEach = 50_000, 5
	rng, file := rand.New(rand.NewPCG(1, 2)), bytes.NewBufferString("user,city,day,seconds\n")
	for row := range devices * rowsEach {
		fmt.Fprintf(file, "u%d,city %d,%d,%.1f\n", row%devices, rng.IntN(100), rng.IntN(7), 600*rng.Float64())
	}
	var spent time.Duration
	for b.Loop() {
		spent += cpuOf(b, func() {
			data := pawtest.Must(tabular.Read("visits.csv", bytes.NewReader(file.Bytes())))
			f := pawtest.Must(fleet.New([]fleet.Input{{Table: "visits", Data: data}}, fleet.Layout{DeviceColumn: "user"}))
			s := pawtest.Must(simulate.New(pawtest.Must(query.Parse("q.yaml", []byte(timeByCity))), f, metric.View{}, 1))
			pawtest.Must(s.Run(b.Context(), func() {}))
		})
	}
	perDevice := spent / time.Duration(b.N*devices)
	b.ReportMetric(float64(perDevice.Microseconds()), "cpu-µs/device")
	b.ReportMetric(float64(perDevice)/float64(openCost(b)), "opens/device")
}
