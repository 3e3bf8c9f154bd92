package demo

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

// SampleFile is the data that Furnish leaves in the directory.
const SampleFile = "page_loads.csv"

const pageLoads = "CREATE TABLE page_loads (city TEXT, network TEXT, day TEXT, hour INTEGER, ms INTEGER);"

// tour has a query for each kind of chart other than bars.
var tour = []struct{ name, file string }{
	{"busy-hours", `# When is the app used in each city?
name: busy-hours
query:
  onDeviceQuery: SELECT DISTINCT city, hour / 2 * 2 AS hour FROM page_loads
  dimensionCols: [city, hour]
  domain:
    city: [Lagos, São Paulo, Jakarta, Paris, Toronto, Reykjavík]
    hour: [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22]
  maxKeysPerDevice: 4
privacy:
  centralDP: {epsilon: 1}
`},
	{"load-time-by-day", `# Are pages getting slower?
name: load-time-by-day
query:
  onDeviceQuery: SELECT day, network, AVG(ms) AS ms FROM page_loads GROUP BY day, network
  dimensionCols: [day, network]
  metricCols: {mean: [ms]}
  bounds: {ms: [0, 800]}
  maxKeysPerDevice: 4
privacy:
  centralDP: {epsilon: 1}
`},
	{"load-time", `# How long do pages take to load on each network?
name: load-time
query:
  onDeviceQuery: SELECT network, ms FROM page_loads
  dimensionCols: [network]
  domain: {network: [wifi, cellular]}
  metricCols: {quantile: [ms]}
  bounds: {ms: [10, 5000]}
  quantiles: {at: [0.5, 0.9], scale: log}
privacy:
  centralDP: {epsilon: 1}
alerts:
  slow-pages: {column: p90_ms, above: 400}
`},
}

// generateLoads makes up two weeks that end yesterday. Pages get slower on cellular for the last four days.
func generateLoads(devices int, today time.Time) []byte {
	const days = 14
	rng := rand.New(rand.NewPCG(3, 11))
	file := []byte("device,city,network,day,hour,ms\n")
	for d := range devices {
		city := 0
		for u := rng.Float64() - cities[0].share; u >= 0 && city+1 < len(cities); u -= cities[city].share {
			city++
		}
		cellular := rng.Float64() < 0.45
		for range 4 {
			ago, network, typical := 1+rng.IntN(days), "wifi", 120.0
			if cellular {
				if network, typical = "cellular", 230; ago <= 4 {
					typical = 360
				}
			}
			peak := []float64{8, 13, 20, 20}[rng.IntN(4)] + float64(city%3) - 1
			hour := int(math.Round(peak+2.2*rng.NormFloat64())+48) % 24
			file = fmt.Appendf(file, "%d,%s,%s,%s,%d,%.0f\n", d, cities[city].name, network,
				today.AddDate(0, 0, -ago).Format(time.DateOnly), hour, typical*math.Exp(0.55*rng.NormFloat64()))
		}
	}
	return file
}

// Furnish gives the demo's console more to show. It passes a link that signs in to
// announce before the devices report, so that the user can watch them.
func Furnish(ctx context.Context, server *serve.Server, dir string, devices int, status io.Writer, announce func(link string)) error {
	file := generateLoads(devices, time.Now().UTC())
	if err := os.WriteFile(filepath.Join(dir, SampleFile), file, 0o600); err != nil {
		return err
	}
	data, err := tabular.Read(SampleFile, bytes.NewReader(file))
	if err != nil {
		return err
	}
	virtual, err := fleet.New([]fleet.Input{{Table: "page_loads", Data: data}}, fleet.Layout{DeviceColumn: "device"})
	if err != nil {
		return err
	}
	client, err := analyst.New(server.Analyst)
	if err != nil {
		return err
	}
	if _, err := client.ApplySchema(ctx, "schema.sql", []byte(pageLoads)); err != nil {
		return err
	}
	for _, q := range tour {
		if _, err := client.Submit(ctx, q.name+".yaml", []byte(q.file)); err != nil {
			return err
		}
	}
	link, err := client.ConsoleLink(ctx)
	if err != nil {
		return err
	}
	announce(link)
	bar := progress.Start(status, "answering three more queries", int64(devices))
	_, err = virtual.CheckIn(ctx, server.Device, 10*time.Second, func() { bar.Add(1) })
	if bar.Finish(); err != nil {
		return err
	}
	for _, q := range tour {
		if _, err := client.Close(ctx, q.name); err != nil {
			return err
		}
	}
	return nil
}
