package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// figures is all that a run measures, and the format of figures.json.
type figures struct {
	Version  int                  `json:"version"`
	Devices  int                  `json:"devices"`
	Seed     uint64               `json:"seed"`
	Draws    int                  `json:"draws"`
	Data     map[grain]summary    `json:"data"`
	Charts   map[chartID][]*curve `json:"charts"`
	Contests []*score             `json:"contests"`
}

type summary struct {
	DevicesWithRows int     `json:"devicesWithRows"`
	Rows            int     `json:"rows"`
	Over100Rows     float64 `json:"over100Rows"`
	MedianRTT       float64 `json:"medianRTT"`
	P90RTT          float64 `json:"p90RTT"`
	Over500ms       float64 `json:"over500ms"`
}

// A chartID says what some curves' y is, and then what their x is.
type chartID string

const (
	rowsChart        chartID = "share of devices by rows"
	rttChart         chartID = "share of rows by RTT"
	coverageChart    chartID = "coverage by hour"
	latencyChart     chartID = "coverage of each latency by hour"
	launchChart      chartID = "distance of each launch by hour"
	rttDistanceChart chartID = "distance of RTTs by hour"
	// These have one chart for each grain.
	countDistanceChart chartID = "distance of row counts by hour"
	countCDFChart      chartID = "CDF error of row counts by rank"
	rttCDFChart        chartID = "CDF error of RTTs by rank"
	percentileChart    chartID = "relative error of p90 by hour"
)

func (id chartID) of(g grain) chartID { return id + ", " + chartID(g) }

type curve struct {
	Name   string  `json:"name"`
	Points []point `json:"points"`
}

// A point that stands for several draws has their mean, and their standard deviation as Spread.
type point struct {
	X      float64 `json:"x"`
	Y      float64 `json:"y"`
	Spread float64 `json:"spread,omitempty"`
}

func newFigures(p *population, draws int) *figures {
	return &figures{Version: 1, Devices: len(p.devices), Seed: p.seed, Draws: draws, Data: map[grain]summary{}, Charts: map[chartID][]*curve{}}
}

func (f *figures) add(chart chartID, name string) *curve {
	c := &curve{Name: name}
	f.Charts[chart] = append(f.Charts[chart], c)
	return c
}

// curve returns a curve that is known to be there.
func (f *figures) curve(chart chartID, name string) *curve {
	return f.Charts[chart][slices.IndexFunc(f.Charts[chart], func(c *curve) bool { return c.Name == name })]
}

func (c *curve) add(x, y float64) { c.addDraws(x, []float64{y}) }

// addDraws leaves a gap where a release had nothing to measure.
func (c *curve) addDraws(x float64, ys []float64) {
	mean, squares := sum(ys)/float64(len(ys)), 0.0
	for _, y := range ys {
		squares += (y - mean) * (y - mean)
	}
	if !math.IsNaN(mean) {
		c.Points = append(c.Points, point{x, mean, math.Sqrt(squares / float64(len(ys)))})
	}
}

// at returns NaNs for a gap.
func (c *curve) at(x float64) point {
	if i := slices.IndexFunc(c.Points, func(p point) bool { return p.X == x }); i >= 0 {
		return c.Points[i]
	}
	return point{x, math.NaN(), math.NaN()}
}

func (c *curve) highest() (y float64) {
	for _, p := range c.Points {
		y = max(y, p.Y)
	}
	return y
}

// A column is one figure from each curve of a chart.
type column struct {
	title  string
	chart  chartID
	figure func(*curve) string
}

// number writes a gap as a dash.
func number(format string, x float64) string {
	if math.IsNaN(x) {
		return "–"
	}
	return fmt.Sprintf(format, x)
}

// markdown returns the main figures as tables.
func (f *figures) markdown() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# %d devices, seed %d\n\n", f.Devices, f.Seed)
	b.WriteString("| Window | Devices with rows | Rows | Of those devices, over 100 rows | Median RTT | 90th percentile | Over 500 ms |\n|---|---|---|---|---|---|---|\n")
	for _, g := range grains {
		d := f.Data[g]
		fmt.Fprintf(&b, "| %s | %d | %d | %.2f%% | %.1f ms | %.1f ms | %.1f%% |\n", g, d.DevicesWithRows, d.Rows, 100*d.Over100Rows, d.MedianRTT, d.P90RTT, 100*d.Over500ms)
	}

	coverage := func(title string, chart chartID) {
		var columns []column
		for _, hour := range []float64{4, 16, 24, cdfHour, lastHour} {
			columns = append(columns, column{fmt.Sprint(hour, " h"), chart, func(c *curve) string { return number("%.1f%%", 100*c.at(hour).Y) }})
		}
		f.table(&b, title, columns)
	}
	coverage("Coverage by start time", coverageChart)
	coverage("Coverage by round-trip time", latencyChart)

	for _, hour := range []float64{12, lastHour} {
		distance := func(c *curve) string { return number("%.4f", c.at(hour).Y) }
		f.table(&b, fmt.Sprintf("Total variation distance at %g hours", hour), []column{
			{"RTTs", rttDistanceChart, distance},
			{"Daily row counts", countDistanceChart.of(daily), distance},
			{"Hourly row counts", countDistanceChart.of(hourly), distance},
		})
	}

	largest := func(c *curve) string { return number("%.2f%%", 100*c.highest()) }
	f.table(&b, fmt.Sprintf("Largest CDF error at %d hours", cdfHour), []column{
		{"Daily row counts", countCDFChart.of(daily), largest}, {"Hourly row counts", countCDFChart.of(hourly), largest},
		{"Daily RTTs", rttCDFChart.of(daily), largest}, {"Hourly RTTs", rttCDFChart.of(hourly), largest},
	})

	var columns []column
	for _, g := range grains {
		for _, hour := range []float64{1, 4, lastHour} {
			columns = append(columns, column{fmt.Sprintf("%g h, %s", hour, g), percentileChart.of(g), func(c *curve) string {
				p := c.at(hour)
				if p.Spread > 0 {
					return fmt.Sprintf("%+.2f%% ± %.2f", 100*p.Y, 100*p.Spread)
				}
				return number("%+.2f%%", 100*p.Y)
			}})
		}
	}
	f.table(&b, fmt.Sprintf("Relative error of the 90th percentile: mean and standard deviation of %d draws", f.Draws), columns)
	f.contestTable(&b)
	return b.String()
}

// table has a row for each curve of the first column's chart.
func (f *figures) table(b *strings.Builder, title string, columns []column) {
	fmt.Fprintf(b, "\n## %s\n\n| |", title)
	for _, c := range columns {
		fmt.Fprintf(b, " %s |", c.title)
	}
	fmt.Fprintf(b, "\n|%s\n", strings.Repeat("---|", len(columns)+1))
	for _, row := range f.Charts[columns[0].chart] {
		fmt.Fprintf(b, "| %s |", row.Name)
		for _, c := range columns {
			fmt.Fprintf(b, " %s |", c.figure(f.curve(c.chart, row.Name)))
		}
		b.WriteString("\n")
	}
}
