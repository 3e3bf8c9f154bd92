package main

import (
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const tableSQL = "CREATE TABLE requests (ms REAL)"

// A question is the `query` part of a query file.
type question struct {
	selection
	// fields is YAML.
	fields string
}

// A selection is SQL that returns the column x. SQLite would take most of the
// run's time, so answer gives the same rows, and a test holds the two together.
type selection struct {
	sql    string
	answer func(rtts []float32) [][]value.Value
}

var (
	everyRTT = selection{"SELECT ms AS x FROM requests", func(rtts []float32) [][]value.Value {
		rows, values := make([][]value.Value, len(rtts)), make([]value.Value, len(rtts))
		for i, ms := range rtts {
			values[i] = value.Real(float64(ms))
			rows[i] = values[i : i+1]
		}
		return rows
	}}
	oneRTT = oneRow("SELECT ms AS x FROM requests LIMIT 1",
		func(rtts []float32) value.Value { return value.Real(float64(rtts[0])) })
	oneRTTBucket = oneRow(fmt.Sprintf("SELECT min(CAST(ms AS INTEGER) / %d, %d) AS x FROM requests LIMIT 1", rttLayout.width, rttLayout.buckets-1),
		func(rtts []float32) value.Value { return value.Int(int64(rttLayout.bucket(float64(rtts[0])))) })
	rowCount = oneRow("SELECT count(*) AS x FROM requests HAVING count(*) > 0",
		func(rtts []float32) value.Value { return value.Int(int64(len(rtts))) })
)

// rowCountBucket selects bucket 0 for one row, 1 for two, and so on.
func rowCountBucket(buckets int) selection {
	return oneRow(fmt.Sprintf("SELECT min(count(*), %d) - 1 AS x FROM requests HAVING count(*) > 0", buckets),
		func(rtts []float32) value.Value { return value.Int(int64(min(len(rtts), buckets) - 1)) })
}

// oneRow is for SQL that returns one row, or none from an empty table.
func oneRow(sql string, x func(rtts []float32) value.Value) selection {
	return selection{sql, func(rtts []float32) [][]value.Value {
		if len(rtts) == 0 {
			return nil
		}
		return [][]value.Value{{x(rtts)}}
	}}
}

// keys counts the devices in each bucket x. Every privacy model allows that.
func (s selection) keys(l layout) question {
	return question{s, fmt.Sprintf("dimensionCols: [x], domain: {x: {from: 0, to: %d}}", l.buckets-1)}
}

// tree asks for the distribution of x over a layout's range, as a tree of 4,096 leaves.
func (s selection) tree(l layout) question {
	return question{s, fmt.Sprintf("metricCols: {quantile: [x]}, bounds: {x: [%d, %d]}", l.low, l.edge(l.buckets))}
}

// flat asks for it as one histogram, of up to maxRows from each device.
func (s selection) flat(l layout, maxRows int) question {
	q := s.tree(l)
	q.fields += fmt.Sprintf(", maxRowsPerKey: %d, quantiles: {method: flat, buckets: %d}", maxRows, l.buckets)
	return q
}

// counted asks for the number of rows too.
func (q question) counted() question {
	q.fields = strings.Replace(q.fields, "metricCols: {", "metricCols: {count: ['*'], ", 1)
	return q
}

// A model is the `privacy` part of a query file, with its number of releases.
type model struct {
	name, privacy string
	releases      int
}

var (
	noDP    = model{"noDP", "noDP: {}", 1}
	central = model{"centralDP", "centralDP: {epsilon: 1, delta: 1e-8}", 1}
	// periodic has one budget for a release every 4 hours.
	periodic = model{"centralDP, 24 releases", central.privacy, 24}
	sampled  = model{"sampleAndThreshold", "sampleAndThreshold: {epsilon: 1, delta: 1e-8}", 1}
	local    = model{"localDP", "localDP: {epsilon: 1}", 1}
)

// distributed releases nothing until half of the fleet has reported.
func distributed(devices int) model {
	return model{"distributedDP", fmt.Sprintf("distributedDP: {epsilon: 1, minReports: %d}", devices/2), 1}
}
