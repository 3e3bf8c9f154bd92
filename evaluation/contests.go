package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Each contest takes one round-trip time from each of the first devices, within 0 and contestBound.
const (
	contestEpsilon, contestDelta = 1, 1e-8
	contestDevices, contestBound = 10_000, 1000
	// contestTrials is for each of -draws. Quantiles and open keys are slower, and have a fraction of it.
	contestTrials = 1000
)

var contestRanks = []float64{0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99}

// A contest asks one question of the product, and of Google's dpagg under each of some settings.
type contest struct {
	name, unit string
	question   question
	keys       int
	google     statistic
	settings   []setting
	// slowness divides the number of trials.
	slowness int
	// ours takes from a table of several releases what google's draws give.
	ours func(table *metric.Table, releases int) [][]float64
	// error scores the results of all trials.
	error func(results [][]float64) float64
}

// A score is the outcome of a contest. Google's is that of its best setting.
type score struct {
	Name      string  `json:"name"`
	Unit      string  `json:"unit"`
	Pawpaw    float64 `json:"pawpaw"`
	Mechanism string  `json:"mechanism"`
	Google    float64 `json:"google"`
	Setting   string  `json:"setting"`
}

// underKeys gives a device's one value under each of several keys.
func underKeys(keys int) selection {
	sql := fmt.Sprintf("SELECT value AS k, x FROM generate_series(1, %d), (%s)", keys, oneRTT.sql)
	return selection{sql, func(rtts []float32) (rows [][]value.Value) {
		for _, row := range oneRTT.answer(rtts) {
			for k := range keys {
				rows = append(rows, []value.Value{value.Int(int64(k + 1)), row[0]})
			}
		}
		return rows
	}}
}

var wholeRTT = oneRow(fmt.Sprintf("SELECT min(CAST(ms AS INTEGER), %d) AS x FROM requests LIMIT 1", contestBound),
	func(rtts []float32) value.Value { return value.Int(min(int64(rtts[0]), contestBound)) })

// rootMeanSquare scores results by how far each of their numbers is off.
func rootMeanSquare(off func(i int, x float64) float64) func([][]float64) float64 {
	return func(results [][]float64) float64 {
		var squares []float64
		for _, result := range results {
			for i, x := range result {
				squares = append(squares, math.Pow(off(i, x), 2))
			}
		}
		return math.Sqrt(sum(squares) / float64(len(squares)))
	}
}

// metricsOf returns each row's estimates, less the device count.
func metricsOf(table *metric.Table, _ int) (results [][]float64) {
	for _, row := range table.Rows {
		var result []float64
		for _, e := range row.Estimates[1:] {
			result = append(result, e.Value)
		}
		results = append(results, result)
	}
	return results
}

// contests takes the values in order.
func contests(values []float64) []contest {
	n, mean, variance := float64(len(values)), sum(values)/float64(len(values)), 0.0
	for _, x := range values {
		variance += (x - mean) * (x - mean) / n
	}
	bounded := func(kind string) string {
		return fmt.Sprintf("metricCols: {%s: [x]}, bounds: {x: [0, %d]}", kind, contestBound)
	}
	total := func(name, unit, fields string, keys int, google statistic, truth float64) contest {
		q := question{oneRTT, fields}
		if keys > 1 {
			name = fmt.Sprintf("%s, %d keys a device", name, keys)
			q = question{underKeys(keys), fmt.Sprintf("%s, dimensionCols: [k], domain: {k: {from: 1, to: %d}}, maxKeysPerDevice: %[2]d", fields, keys)}
		}
		return contest{name, unit, q, keys, google, settings(int64(keys)), 1, metricsOf, rootMeanSquare(func(_ int, x float64) float64 { return x - truth })}
	}
	keys := holders(values)
	open := func(name string, keep func(setting, int) (bool, error), settings []setting) contest {
		return contest{name, "% of devices withheld", question{wholeRTT, "dimensionCols: [x]"}, 1, selecting(keep), settings, 200,
			func(table *metric.Table, releases int) [][]float64 {
				shown := 0
				for _, row := range table.Rows {
					shown += keys[row.Key[0].Int()]
				}
				return [][]float64{{n - float64(shown)/float64(releases)}}
			},
			func(results [][]float64) float64 {
				return 100 * sum(slices.Concat(results...)) / float64(len(results)) / n
			},
		}
	}
	const count = "metricCols: {count: ['*']}"
	ranks := ", quantiles: {at: " + strings.ReplaceAll(fmt.Sprint(contestRanks), " ", ", ") + "}"
	quantiles := func(name string, settings []setting) contest {
		return contest{name, "% in rank", question{oneRTT, bounded("quantile") + ranks}, 1, googleQuantiles, settings, 100, metricsOf,
			rootMeanSquare(func(i int, x float64) float64 {
				below, _ := slices.BinarySearch(values, x)
				return 100 * (float64(below)/n - contestRanks[i])
			})}
	}
	return []contest{
		total("Count", "devices", count, 1, googleCount, n),
		total("Count", "devices", count, 4, googleCount, n),
		total("Count", "devices", count, 32, googleCount, n),
		total("Sum alone", "ms", bounded("sum"), 1, googleSum, mean*n),
		total("Sum beside a count", "ms", bounded("sum"), 1, googleSumBesideCount, mean*n),
		total("Mean", "ms", bounded("mean"), 1, googleMean, mean),
		total("Mean", "ms", bounded("mean"), 32, googleMean, mean),
		total("Variance", "ms²", bounded("variance"), 1, googleVariance, variance),
		quantiles("Quantiles, dpagg's default tree", settings(1)),
		quantiles("Quantiles, dpagg's tree tuned", tunedTrees()),
		open("Open keys with their counts", keepByCount, settings(1)),
		open("Open keys alone", keepBySelection, []setting{{name: "partition selection", epsilon: contestEpsilon, keys: 1}}),
	}
}

// compare adds the contests. In them every device reports, so all error is noise.
func (s *study) compare() {
	everyone := make([]arrival, min(len(s.devices), contestDevices))
	values := make([]float64, len(everyone))
	for i := range everyone {
		everyone[i].device, values[i] = int32(i), min(float64(s.devices[i].rtts[0]), contestBound)
	}
	slices.Sort(values)
	for _, c := range contests(values) {
		out, trials := &score{Name: c.name, Unit: c.unit}, s.figures.Draws*contestTrials/c.slowness
		s.figures.Contests = append(s.figures.Contests, out)
		s.follow(c.question, central, daily, everyone, []float64{0}, func(reports *collection, _ float64) error {
			releases := trials / c.keys
			table, err := reports.releases(releases, metric.View{})
			if err != nil {
				return err
			}
			out.Pawpaw = c.error(c.ours(table, releases))
			out.Mechanism = map[bool]string{true: "staircase", false: "Gaussian"}[table.Noise.Box.Decay > 0]
			return c.playGoogle(out, values, trials)
		})
	}
}

func (c contest) playGoogle(out *score, values []float64, trials int) error {
	out.Google = math.Inf(1)
	for _, s := range c.settings {
		next, err := c.google(s, values)
		results := make([][]float64, trials)
		for i := 0; i < trials && err == nil; i++ {
			results[i], err = next()
		}
		if err != nil {
			return fmt.Errorf("dpagg with %s: %w", s.name, err)
		}
		if e := c.error(results); e < out.Google {
			out.Google, out.Setting = e, s.name
		}
	}
	return nil
}

func (f *figures) contestTable(b *strings.Builder) {
	fmt.Fprintf(b, "\n## Error beside Google's dpagg, on %d devices\n\n", min(f.Devices, contestDevices))
	b.WriteString("| | Unit | Pawpaw | Its noise | dpagg | Its best setting | Ratio |\n|---|---|---|---|---|---|---|\n")
	for _, s := range f.Contests {
		fmt.Fprintf(b, "| %s | %s | %.4g | %s | %.4g | %s | %.2f |\n", s.Name, s.Unit, s.Pawpaw, s.Mechanism, s.Google, s.Setting, s.Pawpaw/s.Google)
	}
}
