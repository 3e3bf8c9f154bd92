package main

import (
	"errors"
	"fmt"
	"math"

	"github.com/google/differential-privacy/go/v3/dpagg"
	"github.com/google/differential-privacy/go/v3/noise"
)

// A setting is one way to configure Google's library. Each contest tries all that apply.
type setting struct {
	name  string
	noise noise.Noise
	// delta is the noise's. Laplace noise takes none.
	epsilon, delta float64
	keys           int64
	// Zero is the default tree, with 4 levels of 16 branches.
	treeHeight, branching int
}

func settings(keys int64) []setting {
	return []setting{
		{name: "Laplace", noise: noise.Laplace(), epsilon: contestEpsilon, keys: keys},
		{name: "Gaussian", noise: noise.Gaussian(), epsilon: contestEpsilon, delta: contestDelta, keys: keys},
	}
}

// tunedTrees has narrower trees. The library ignores a node with under 0.75% of
// its parent's count, and in the default tree that loses the tail of skewed data.
func tunedTrees() (all []setting) {
	for _, shape := range [][2]int{{4, 8}, {4, 4}, {6, 4}, {9, 2}} {
		s := settings(1)[0]
		s.name, s.treeHeight, s.branching = fmt.Sprintf("Laplace, %d levels of %d", shape[0], shape[1]), shape[0], shape[1]
		all = append(all, s)
	}
	return all
}

// halved leaves half of the budget to a second aggregation.
func (s setting) halved() setting {
	s.epsilon, s.delta = s.epsilon/2, s.delta/2
	return s
}

// A sampler gives one result of some values, with fresh noise.
type sampler func() ([]float64, error)

// A statistic prepares the sampler of one of Google's aggregations.
type statistic func(s setting, values []float64) (sampler, error)

// drawsOf fills an aggregation once. It gives only one result, so each draw takes a copy.
func drawsOf[A any, P interface {
	*A
	Add(float64) error
	Result() (float64, error)
}](filled P, err error, values []float64) (sampler, error) {
	for i := 0; i < len(values) && err == nil; i++ {
		err = filled.Add(values[i])
	}
	return func() ([]float64, error) {
		fresh := *filled
		x, err := P(&fresh).Result()
		return []float64{x}, err
	}, err
}

func (s setting) count(n int) (*dpagg.Count, error) {
	c, err := dpagg.NewCount(&dpagg.CountOptions{Epsilon: s.epsilon, Delta: s.delta, MaxPartitionsContributed: s.keys, Noise: s.noise})
	if err != nil {
		return nil, err
	}
	return c, c.IncrementBy(int64(n))
}

func googleCount(s setting, values []float64) (sampler, error) {
	return func() ([]float64, error) {
		c, err := s.count(len(values))
		if err != nil {
			return nil, err
		}
		n, err := c.Result()
		return []float64{float64(n)}, err
	}, nil
}

func googleSum(s setting, values []float64) (sampler, error) {
	a, err := dpagg.NewBoundedSumFloat64(&dpagg.BoundedSumFloat64Options{
		Epsilon: s.epsilon, Delta: s.delta, MaxPartitionsContributed: s.keys, Upper: contestBound, Noise: s.noise,
	})
	return drawsOf(a, err, values)
}

func googleSumBesideCount(s setting, values []float64) (sampler, error) {
	return googleSum(s.halved(), values)
}

func googleMean(s setting, values []float64) (sampler, error) {
	a, err := dpagg.NewBoundedMean(&dpagg.BoundedMeanOptions{
		Epsilon: s.epsilon, Delta: s.delta, MaxPartitionsContributed: s.keys, MaxContributionsPerPartition: 1, Upper: contestBound, Noise: s.noise,
	})
	return drawsOf(a, err, values)
}

func googleVariance(s setting, values []float64) (sampler, error) {
	a, err := dpagg.NewBoundedVariance(&dpagg.BoundedVarianceOptions{
		Epsilon: s.epsilon, Delta: s.delta, MaxPartitionsContributed: s.keys, MaxContributionsPerPartition: 1, Upper: contestBound, Noise: s.noise,
	})
	return drawsOf(a, err, values)
}

// googleQuantiles fills a tree for each draw, because a copy would share its noise.
func googleQuantiles(s setting, values []float64) (sampler, error) {
	return func() ([]float64, error) {
		tree, err := dpagg.NewBoundedQuantiles(&dpagg.BoundedQuantilesOptions{
			Epsilon: s.epsilon, Delta: s.delta, MaxPartitionsContributed: s.keys, MaxContributionsPerPartition: 1,
			Upper: contestBound, Noise: s.noise, TreeHeight: s.treeHeight, BranchingFactor: s.branching,
		})
		for i := 0; i < len(values) && err == nil; i++ {
			err = tree.Add(values[i])
		}
		quantiles := make([]float64, len(contestRanks))
		for i := 0; i < len(quantiles) && err == nil; i++ {
			quantiles[i], err = tree.Result(contestRanks[i])
		}
		return quantiles, err
	}, nil
}

// holders counts the devices of each open key, which is a value in whole milliseconds.
func holders(values []float64) map[int64]int {
	counts := map[int64]int{}
	for _, x := range values {
		counts[int64(math.Floor(x))]++
	}
	return counts
}

// selecting draws the number of devices whose key is withheld.
func selecting(keep func(s setting, devices int) (bool, error)) statistic {
	return func(s setting, values []float64) (sampler, error) {
		keys := holders(values)
		return func() ([]float64, error) {
			withheld := 0
			for _, devices := range keys {
				if kept, err := keep(s, devices); err != nil {
					return nil, err
				} else if !kept {
					withheld += devices
				}
			}
			return []float64{float64(withheld)}, nil
		}, nil
	}
}

// keepByCount thresholds a noisy count, with the δ that the noise leaves.
func keepByCount(s setting, devices int) (bool, error) {
	s.delta /= 2
	c, err := s.count(devices)
	if err != nil {
		return false, err
	}
	n, err := c.ThresholdedResult(contestDelta - s.delta)
	return n != nil, err
}

// keepBySelection spends the whole budget on the choice, and so has none for a count.
func keepBySelection(s setting, devices int) (bool, error) {
	p, err := dpagg.NewPreAggSelectPartition(&dpagg.PreAggSelectPartitionOptions{Epsilon: s.epsilon, Delta: contestDelta, MaxPartitionsContributed: s.keys})
	if err != nil {
		return false, err
	}
	added := p.IncrementBy(int64(devices))
	kept, err := p.ShouldKeepPartition()
	return kept, errors.Join(added, err)
}
