// Package demo runs a query from end to end on made-up devices, and explains what happened.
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
	"strconv"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const (
	queryName = "time-by-city"
	queryFile = `name: time-by-city
query:
  onDeviceQuery: SELECT city, SUM(seconds) AS timeSpent FROM visits GROUP BY city
  dimensionCols: [city]
  metricCols: {mean: [timeSpent]}
  bounds: {timeSpent: [0, 3600]}
  maxKeysPerDevice: 1
privacy:
  centralDP: {epsilon: 1, delta: 1e-8}
`
	// rarePlace starts the name of each place that one device alone has visited.
	rarePlace  = "Lighthouse "
	rarePlaces = 3
)

var cities = []struct {
	name string
	// share is of the devices, and seconds is the mean length of a visit.
	share, seconds float64
}{
	{"Lagos", 0.30, 340}, {"São Paulo", 0.24, 420}, {"Jakarta", 0.19, 280}, {"Paris", 0.13, 190}, {"Toronto", 0.09, 240}, {"Reykjavík", 0.05, 510},
}

// A population is the generated rows, and what they truly add up to.
type population struct {
	// visits is a CSV file.
	visits  []byte
	devices map[string]float64
	seconds map[string]float64
}

func generate(devices int) population {
	rng := rand.New(rand.NewPCG(2, 7))
	p := population{[]byte("device,city,seconds\n"), map[string]float64{}, map[string]float64{}}
	for d := range devices {
		city := cities[0]
		for i, u := 0, rng.Float64(); i < len(cities) && u >= 0; i++ {
			city, u = cities[i], u-cities[i].share
		}
		if d < rarePlaces {
			city.name = rarePlace + strconv.Itoa(d+1)
		}
		p.devices[city.name]++
		for range 1 + rng.IntN(4) {
			seconds := math.Round(city.seconds * (0.3 + 1.4*rng.Float64()))
			p.seconds[city.name] += seconds
			p.visits = fmt.Appendf(p.visits, "%d,%s,%.0f\n", d, city.name, seconds)
		}
	}
	return p
}

// join makes the population's devices, and registers their table with a server.
func (p population) join(ctx context.Context, server *serve.Server) (*fleet.Fleet, *analyst.Client, error) {
	visits, err := tabular.Read("visits", bytes.NewReader(p.visits))
	if err != nil {
		return nil, nil, err
	}
	virtual, err := fleet.New([]fleet.Input{{Table: "visits", Data: visits}}, fleet.Layout{DeviceColumn: "device"})
	if err != nil {
		return nil, nil, err
	}
	client, err := analyst.New(server.Analyst)
	if err == nil {
		_, err = client.ApplySchema(ctx, "schema.sql", []byte(schema.SQL(virtual.Tables...)))
	}
	return virtual, client, err
}

// Run starts a server in dir, runs the query, and tells the story on out. The caller closes the server.
func Run(ctx context.Context, dir string, devices int, out, status io.Writer) (_ *serve.Server, err error) {
	var seen tap
	server, err := serve.Start(ctx, serve.Options{Dir: dir, Watch: seen.watch})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = server.Close() // the first error is the one to report
		}
	}()
	people := generate(devices)
	virtual, client, err := people.join(ctx, server)
	if err != nil {
		return nil, err
	}
	if _, err := client.Submit(ctx, queryName+".yaml", []byte(queryFile)); err != nil {
		return nil, err
	}
	fmt.Fprintf(out, "1. An analyst submits this query to a server at %s:\n\n%s\n", server.Analyst.Address, indent(queryFile))
	fmt.Fprintf(out, "2. %d generated devices verify the enclave, run the SQL on their own rows, and upload a sealed report each.\n\n", devices)

	bar := progress.Start(status, "checking in", int64(devices))
	_, err = virtual.CheckIn(ctx, server.Device, 10*time.Second, func() { bar.Add(1) })
	if bar.Finish(); err != nil {
		return nil, err
	}
	// The journal is deleted at the close, so look at it first.
	if err := seen.searchDatabase(dir); err != nil {
		return nil, err
	}
	if _, err := client.Close(ctx, queryName); err != nil {
		return nil, err
	}
	result, err := client.Result(ctx, queryName, analyst.ResultOptions{})
	if err != nil {
		return nil, err
	}
	if err := people.compare(out, result); err != nil {
		return nil, err
	}
	seen.describe(out)
	fmt.Fprintf(out, "   Platform: %s.\n\n", render.Platform(result.GetPlatform()))
	return server, nil
}

func (p population) compare(out io.Writer, result *analystv1.Result) error {
	table := render.Table{Columns: []string{"city", "devices", "true", "mean timeSpent", "95% interval", "true"}}
	for _, row := range result.GetRows() {
		city, devices, mean := row.GetKey()[0].GetText(), row.GetEstimates()[0], row.GetEstimates()[1]
		whole := func(x float64) value.Value { return value.Real(math.Round(x)) }
		table.Add(value.Text(city), whole(devices.GetValue()), whole(p.devices[city]), whole(mean.GetValue()),
			value.Text(fmt.Sprintf("%.0f to %.0f", mean.GetLow(), mean.GetHigh())), whole(p.seconds[city]/p.devices[city]))
	}
	var text strings.Builder
	if err := table.WriteText(&text); err != nil {
		return err
	}
	guarantee := render.NewGuarantee(result.GetGuarantee())
	fmt.Fprintf(out, "3. The enclave sums the reports, adds noise, and releases this. Only a demo can show the true values:\n\n%s\n", indent(text.String()))
	fmt.Fprintf(out, "   Privacy: %s.\n   Noise: %s.\n", guarantee, render.Noise(result))
	fmt.Fprintf(out, "   Missing: %d of the %d places, since %s.\n\n", len(p.devices)-len(result.GetRows()), len(p.devices), guarantee.ThresholdText())
	return nil
}

func indent(text string) string {
	return "     " + strings.ReplaceAll(strings.TrimSuffix(text, "\n"), "\n", "\n     ") + "\n"
}

func (t *tap) searchDatabase(dir string) error {
	files, err := filepath.Glob(filepath.Join(dir, serve.DatabaseFile+"*"))
	for _, file := range files {
		content, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		t.search(content)
	}
	return err
}
