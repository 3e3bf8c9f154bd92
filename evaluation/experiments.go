package main

import (
	"fmt"
	"io"
	"math"
	"runtime"
	"sort"

	"golang.org/x/sync/errgroup"

	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
)

// The paper's layouts. It gives no range for the percentile, only the 4,096 leaves.
var (
	rttLayout        = layout{0, 10, 51}
	countLayouts     = map[grain]layout{daily: {1, 1, 50}, hourly: {1, 1, 15}}
	countCDFLayout   = layout{1, 1, 2048}
	percentileLayout = layout{0, 1, 4096}
)

// centralRows is how many round-trip times a device may add under centralDP. Few have more.
const centralRows = 100

// cdfHour is when the paper measures the CDF.
const cdfHour = 48

var percentileHours = []float64{0.25, 0.5, 1, 2, 4, 8, 16, 24, cdfHour, lastHour}

// latencyBands are ranges of rttLayout's buckets.
var latencyBands = []struct {
	name     string
	from, to int
}{{"under 50 ms", 0, 5}, {"50 to 100 ms", 5, 10}, {"100 to 200 ms", 10, 20}, {"200 ms and over", 20, 51}}

// The names of curves that are not those of a model.
const (
	shuffledName = "noDP, shuffled"
	devicesName  = "devices, from 00:00"
	treeName     = "centralDP, tree"
	flatName     = "centralDP, flat"
)

// A study is the experiments. Each lays out its empty curves, and adds jobs that fill them.
type study struct {
	*population
	figures      *figures
	rtts, counts map[grain]truth
	jobs         []func() error
}

func measure(p *population, draws int, stderr io.Writer) (*figures, error) {
	s := &study{population: p, figures: newFigures(p, draws), rtts: map[grain]truth{}, counts: map[grain]truth{}}
	for _, g := range grains {
		s.rtts[g], s.counts[g] = p.trueRTTs(g), p.trueCounts(g)
	}
	s.describe()
	for launch := range launches {
		s.coverage(launch)
	}
	s.deviceCoverage()
	s.rttDistances()
	for _, g := range grains {
		s.countDistances(g)
		s.countCDFs(g)
		s.percentiles(g)
	}
	s.compare()

	bar := progress.Start(stderr, "running queries", int64(len(s.jobs)))
	defer bar.Finish()
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, job := range s.jobs {
		group.Go(func() error {
			defer bar.Add(1)
			return job()
		})
	}
	return s.figures, group.Wait()
}

// follow adds a job that runs a query, and calls look at each of the hours at which it could release.
func (s *study) follow(q question, m model, g grain, arrivals []arrival, hours []float64, look func(c *collection, hour float64) error) {
	s.jobs = append(s.jobs, func() error {
		c, err := s.launch(q, m, g, arrivals)
		for i := 0; i < len(hours) && err == nil; i++ {
			if err = c.advance(hours[i]); err == nil && c.releasable() {
				err = look(c, hours[i])
			}
		}
		if err != nil {
			return fmt.Errorf("running %q under %s: %w", q.sql, m.name, err)
		}
		return nil
	})
}

func every(step int) (hours []float64) {
	for hour := step; hour <= lastHour; hour += step {
		hours = append(hours, float64(hour))
	}
	return hours
}

// describe records the shape of the data, as the paper's figure of heterogeneity does.
func (s *study) describe() {
	for _, g := range grains {
		counts, rtts := s.counts[g], s.rtts[g]
		s.figures.Data[g] = summary{
			DevicesWithRows: len(counts), Rows: len(rtts), Over100Rows: 1 - counts.below(101),
			MedianRTT: rtts.quantile(0.5), P90RTT: rtts.quantile(0.9), Over500ms: 1 - rtts.below(500),
		}
		shares := s.figures.add(rowsChart, string(g))
		for n := 1.0; n < 200; n = math.Ceil(n * 1.1) {
			if next := math.Ceil(n * 1.1); counts.below(next) > counts.below(n) {
				shares.add(n, (counts.below(next)-counts.below(n))/(next-n)*float64(len(counts))/float64(len(s.devices)))
			}
		}
	}
	shares := s.figures.add(rttChart, string(daily))
	for i, share := range s.rtts[daily].histogram(rttLayout)[:rttLayout.buckets-1] {
		shares.add(float64(rttLayout.edge(i)+rttLayout.edge(i+1))/2, share)
	}
}

// coverage follows an exact histogram of every round-trip time: the share of the
// rows that it has, and its distance from the truth.
func (s *study) coverage(launch int) {
	clock := fmt.Sprintf("%02.0f:00", launches[launch].Hours())
	covered, distance := s.figures.add(coverageChart, "rows, from "+clock), s.figures.add(launchChart, "from "+clock)
	covered.add(0, 0)
	var bands []*curve
	if launch == 0 {
		for i, band := range latencyBands {
			bands = append(bands, s.figures.add(latencyChart, band.name))
			bands[i].add(0, 0)
		}
	}
	want, q := s.rtts[daily].histogram(rttLayout), everyRTT.flat(rttLayout, metric.MaxRowsPerKey).counted()
	s.follow(q, noDP, daily, s.arrivals[launch], every(1), func(c *collection, hour float64) error {
		rows, err := c.estimate("count")
		if err != nil {
			return err
		}
		got, err := c.histogram(rttLayout.buckets)
		if err != nil {
			return err
		}
		share := rows / float64(len(s.rtts[daily]))
		covered.add(hour, share)
		distance.add(hour, totalVariation(got, want))
		for i, band := range bands {
			from, to := latencyBands[i].from, latencyBands[i].to
			band.add(hour, share*sum(got[from:to])/sum(want[from:to]))
		}
		return nil
	})
}

func (s *study) deviceCoverage() {
	out := s.figures.add(coverageChart, devicesName)
	out.add(0, 0)
	for _, hour := range every(1) {
		reported := sort.Search(len(s.arrivals[0]), func(i int) bool { return float64(s.arrivals[0][i].hours) > hour })
		out.add(hour, float64(reported)/float64(len(s.devices)))
	}
}

// distance follows how far a histogram is from the true one.
func (s *study) distance(out *curve, q question, m model, g grain, arrivals []arrival, want []float64) {
	hours := every(1)
	if m.releases > 1 {
		hours = every(lastHour / m.releases)
	}
	s.follow(q, m, g, arrivals, hours, func(c *collection, hour float64) error {
		got, err := c.histogram(len(want))
		if err == nil {
			out.add(hour, totalVariation(got, want))
		}
		return err
	})
}

// distances compares the models on one histogram.
func (s *study) distances(chart chartID, g grain, want []float64, ask func(model) question) {
	for _, m := range []model{noDP, central, periodic, distributed(len(s.devices)), sampled, local} {
		s.distance(s.figures.add(chart, m.name), ask(m), m, g, s.arrivals[0], want)
	}
	s.distance(s.figures.add(chart, shuffledName), ask(noDP), noDP, g, s.shuffled, want)
}

func (s *study) rttDistances() {
	s.distances(rttDistanceChart, daily, s.rtts[daily].histogram(rttLayout), func(m model) question {
		switch m {
		case noDP:
			return everyRTT.flat(rttLayout, metric.MaxRowsPerKey)
		case central, periodic:
			return everyRTT.flat(rttLayout, centralRows)
		}
		// The other models take one value from a device, or are at their best with one.
		return oneRTTBucket.keys(rttLayout)
	})
}

func (s *study) countDistances(g grain) {
	l := countLayouts[g]
	s.distances(countDistanceChart.of(g), g, s.counts[g].histogram(l), func(model) question { return rowCountBucket(l.buckets).keys(l) })
}

// countCDFs measures the CDF of the number of rows on a device.
func (s *study) countCDFs(g grain) {
	add := func(name string, q question, m model, arrivals []arrival) {
		out := s.figures.add(countCDFChart.of(g), name)
		s.follow(q, m, g, arrivals, []float64{cdfHour}, func(c *collection, _ float64) error { return cdfError(out, c, s.counts[g]) })
	}
	add(noDP.name, rowCount.flat(countCDFLayout, 1), noDP, s.arrivals[0])
	add(treeName, rowCount.tree(countCDFLayout), central, s.arrivals[0])
	add(flatName, rowCount.flat(countCDFLayout, 1), central, s.arrivals[0])
	add(shuffledName, rowCount.flat(countCDFLayout, 1), noDP, s.shuffled)
}

// cdfError adds, for each edge, its true rank and how far the released rank is from that.
func cdfError(out *curve, c *collection, want truth) error {
	cdf, err := c.cdf()
	if err != nil {
		return err
	}
	out.add(0, 0)
	// The last bucket has no upper end.
	for _, p := range cdf[:len(cdf)-1] {
		// A tree's leaf is finer than a whole number of rows, and says nothing more.
		if p.X == math.Floor(p.X) {
			rank := want.below(p.X)
			out.add(rank, math.Abs(p.Y-rank))
		}
	}
	out.add(1, 0)
	return nil
}

// percentiles follows the relative error of the 90th percentile of round-trip
// times, from one on each device, and measures their CDF on the way.
func (s *study) percentiles(g grain) {
	want := s.rtts[g].quantile(0.9)
	add := func(name string, q question, m model, arrivals []arrival, draws int) {
		out, cdf := s.figures.add(percentileChart.of(g), name), s.figures.add(rttCDFChart.of(g), name)
		s.follow(q, m, g, arrivals, percentileHours, func(c *collection, hour float64) error {
			errs := make([]float64, draws)
			for i := range errs {
				got, err := c.estimate("p90_x")
				if err != nil {
					return err
				}
				errs[i] = got/want - 1
			}
			out.addDraws(hour, errs)
			if hour == cdfHour {
				return cdfError(cdf, c, s.rtts[g])
			}
			return nil
		})
	}
	add(noDP.name, oneRTT.flat(percentileLayout, 1), noDP, s.arrivals[0], 1)
	add(treeName, oneRTT.tree(percentileLayout), central, s.arrivals[0], s.figures.Draws)
	add(flatName, oneRTT.flat(percentileLayout, 1), central, s.arrivals[0], s.figures.Draws)
	add(shuffledName, oneRTT.flat(percentileLayout, 1), noDP, s.shuffled, 1)
}

// totalVariation is half the L1 distance between two histograms, each scaled to
// a total of 1. It is NaN if one is empty.
func totalVariation(a, b []float64) (distance float64) {
	totalA, totalB := sum(a), sum(b)
	for i := range a {
		distance += math.Abs(a[i]/totalA-b[i]/totalB) / 2
	}
	return distance
}

func sum(xs []float64) (total float64) {
	for _, x := range xs {
		total += x
	}
	return total
}
