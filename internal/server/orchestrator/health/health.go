// Package health is how a node finds out what is wrong with itself. What a Check
// finds shows in `pawpaw status`, the console and the metric pawpaw_problem.
package health

import (
	"context"
	"errors"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A Check looks for one problem.
type Check struct {
	// Kind is as in pawpaw.analyst.v1.Problem. Checks may share one.
	Kind string
	// Find returns the problem, with a hint, or nil. It is called about once a second, from any goroutine.
	Find func(context.Context) error
	// Unready, if set, is what /readyz tells anyone who asks while there is the problem.
	Unready string
}

// A Monitor is the checks of one node. It is a prometheus.Collector.
type Monitor struct {
	Node   string
	Checks []Check
}

// Problems runs the checks.
func (m *Monitor) Problems(ctx context.Context) (problems []*analystv1.Problem) {
	for _, c := range m.Checks {
		if err := c.Find(ctx); err != nil {
			message, advice := hint.Cut(strings.ToValidUTF8(err.Error(), "\ufffd"))
			problems = append(problems, &analystv1.Problem{Kind: c.Kind, Node: m.Node, Message: message, Advice: advice})
		}
	}
	return problems
}

// Ready returns why the node should be sent no requests, or nil.
func (m *Monitor) Ready(ctx context.Context) error {
	for _, c := range m.Checks {
		if c.Unready != "" && c.Find(ctx) != nil {
			return errors.New(c.Unready)
		}
	}
	return nil
}

var problemMetric = prometheus.NewDesc("pawpaw_problem", "1 while this node has a problem of some kind, which `pawpaw status` explains.", []string{"kind"}, nil)

// Describe implements prometheus.Collector.
func (*Monitor) Describe(out chan<- *prometheus.Desc) { out <- problemMetric }

// Collect implements prometheus.Collector.
func (m *Monitor) Collect(out chan<- prometheus.Metric) {
	found := map[string]float64{}
	for _, c := range m.Checks {
		found[c.Kind] = 0
	}
	for _, p := range m.Problems(context.Background()) {
		found[p.GetKind()] = 1
	}
	for kind, x := range found {
		out <- prometheus.MustNewConstMetric(problemMetric, prometheus.GaugeValue, x, kind)
	}
}
