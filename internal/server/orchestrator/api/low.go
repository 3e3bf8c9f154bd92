package api

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// counted reports whether a run has all the reports that it will get, and was meant to have a result.
func counted(run store.Run) bool {
	return run.State == store.Closed || run.State == store.TooFewReports
}

// usualReports returns the usual for each of a query's runs that is far below it, and zero for the others.
func usualReports(runs []store.Run) []uint64 {
	var reports []uint64
	for _, run := range runs {
		if counted(run) {
			reports = append(reports, run.Reports)
		}
	}
	low, usuals := demand.Low(reports), make([]uint64, len(runs))
	for i, run := range runs {
		if counted(run) {
			usuals[i], low = low[0], low[1:]
		}
	}
	return usuals
}

func lowWarnings(runs []store.Run, usuals []uint64, zone string) []*analystv1.Warning {
	const mostNamed = 5
	var ended int
	var low []string
	for i, run := range slices.Backward(runs) {
		if counted(run) {
			ended++
		}
		if usuals[i] > 0 {
			start := window.Short(run.WindowStart, zone)
			low = append(low, fmt.Sprintf("%s (%d against %d)", start, run.Reports, usuals[i]))
		}
	}
	if len(low) == 0 {
		return nil
	}
	named := strings.Join(low[:min(len(low), mostNamed)], ", ")
	if len(low) > mostNamed {
		named += ", and earlier ones"
	}
	return []*analystv1.Warning{{
		Kind:    "lowReports",
		Message: fmt.Sprintf("%d of %d windows had far fewer reports than usual, so their totals are too low: %s", len(low), ended, named),
		Advice:  "`pawpaw query budget` tells whether devices refuse the query; if they do not, look for an outage or an early close",
	}}
}

// windowMetrics has each repeating query that is open.
func (s *Service) windowMetrics(ctx context.Context) (prometheus.Gatherer, error) {
	runs, err := s.Store.RepeatingRuns(ctx)
	byQuery := map[string][]store.Run{}
	for _, run := range runs {
		byQuery[run.Query] = append(byQuery[run.Query], run)
	}
	registry := prometheus.NewRegistry()
	gauge := func(name, help string) *prometheus.GaugeVec {
		return promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{Name: "pawpaw_" + name, Help: help}, []string{"query"})
	}
	newest := gauge("window_reports_low", "1 if the newest window that has ended had far fewer reports than usual.")
	total := gauge("windows_low", "How many of the query's windows had.")
	for name, runs := range byQuery {
		var last, all float64
		for i, usual := range usualReports(runs) {
			if counted(runs[i]) {
				last = float64(min(usual, 1))
				all += last
			}
		}
		newest.WithLabelValues(name).Set(last)
		total.WithLabelValues(name).Set(all)
	}
	return registry, err
}
