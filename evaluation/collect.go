package main

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A collection is one query's reports, on their way through the product's
// encoder into the enclave's bound check and sum.
type collection struct {
	codec   *metric.Codec
	sum     enclave.Rehearsal
	rng     *rand.Rand
	answer  func(a arrival) [][]value.Value
	waiting []arrival
	reports int
}

func (p *population) launch(q question, m model, g grain, arrivals []arrival) (*collection, error) {
	file := fmt.Sprintf("query: {onDeviceQuery: %q, %s}\nprivacy: {%s}\nschedule: {collectFor: %dh, releases: %d}\n",
		q.sql, q.fields, m.privacy, lastHour, m.releases)
	parsed, err := query.Parse("evaluation.yaml", []byte(file))
	if err != nil {
		return nil, err
	}
	compiled, err := parsed.Compile(tableSQL)
	if err != nil {
		return nil, err
	}
	codec, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	return &collection{
		codec: codec, sum: enclave.NewRehearsal(codec.Plan), rng: respond.NewRand(), waiting: arrivals,
		answer: func(a arrival) [][]value.Value { return q.answer(p.devices[a.device].rows(g)) },
	}, nil
}

// advance takes the report of each device that checks in by the given hour.
func (c *collection) advance(hour float64) error {
	for ; len(c.waiting) > 0 && float64(c.waiting[0].hours) <= hour; c.waiting = c.waiting[1:] {
		payload, _, err := c.codec.Encode(c.answer(c.waiting[0]), c.rng)
		if err != nil {
			return err
		}
		c.sum.Add(payload)
		c.reports++
	}
	return nil
}

// releasable is a check of the enclave's that a Rehearsal leaves out.
func (c *collection) releasable() bool {
	return c.reports >= int(c.codec.Plan.Privacy.GetMinReports())
}

// release decodes the reports so far, with fresh noise. All of a query's
// releases have equal noise, so the last one's stands for each.
func (c *collection) release(view metric.View) (*metric.Table, error) { return c.releases(1, view) }

// releases has the rows of several releases in one table, so that their noise is derived only once.
func (c *collection) releases(times int, view metric.View) (*metric.Table, error) {
	next := c.sum.Releases(c.codec.Plan.Noise(true))
	all := next()
	for range times - 1 {
		all.Buckets = append(all.Buckets, next().GetBuckets()...)
	}
	return c.codec.Decode(all, view)
}

// cdf releases the share of values below each edge of a quantile column.
func (c *collection) cdf() ([]point, error) {
	table, err := c.release(metric.View{CDF: "x"})
	if err != nil {
		return nil, err
	}
	cdf := make([]point, len(table.Rows))
	for i, row := range table.Rows {
		edge, _ := row.Key[0].Number()
		cdf[i] = point{X: edge, Y: row.Estimates[0].Value}
	}
	return cdf, nil
}

// histogram releases a weight for each bucket. A withheld or negative count reads as zero.
func (c *collection) histogram(buckets int) ([]float64, error) {
	weights := make([]float64, buckets)
	if len(c.codec.Dimensions()) == 0 {
		cdf, err := c.cdf()
		below := 0.0
		for i, p := range cdf {
			weights[i], below = p.Y-below, p.Y
		}
		return weights, err
	}
	table, err := c.release(metric.View{})
	if err != nil {
		return nil, err
	}
	for _, row := range table.Rows {
		weights[row.Key[0].Int()] = max(row.Estimates[0].Value, 0)
	}
	return weights, nil
}

// estimate releases the named estimate of a query with no dimensions. It is NaN where SQL gives NULL.
func (c *collection) estimate(name string) (float64, error) {
	table, err := c.release(metric.View{})
	if err != nil {
		return 0, err
	}
	at := slices.Index(table.Estimates, name)
	if at < 0 || len(table.Rows) != 1 {
		return 0, fmt.Errorf("the release has %d rows of %q, where one with %s was expected", len(table.Rows), table.Estimates, name)
	}
	return table.Rows[0].Estimates[at].Value, nil
}
