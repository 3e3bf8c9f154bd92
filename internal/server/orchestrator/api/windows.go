package api

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// kept returns how many of a query's runs have not expired.
func kept(q store.Summary) uint64 { return q.Runs - q.Expired + uint64(len(q.Open)) }

// named lists the newest of some windows.
func named(n store.Notable, zone string, detail func(store.Note) string) string {
	var names []string
	for _, note := range slices.Backward(n.Newest) {
		names = append(names, fmt.Sprintf("%s (%s)", window.Short(note.WindowStart, zone), detail(note)))
	}
	if n.Count > uint64(len(names)) {
		names = append(names, "and earlier ones")
	}
	return strings.Join(names, ", ")
}

// windowWarnings are of the windows that lost their keys, or had too few reports to be right.
func windowWarnings(q store.Summary) (warnings []*analystv1.Warning) {
	if q.Lost.Count > 0 {
		w := &analystv1.Warning{Kind: "keysLost", Message: "keys lost: the query can make no last release of its " + plural(q.Reports, "report", "reports"), Advice: resubmit}
		if q.Schedule.Repeat {
			w.Message = fmt.Sprintf("keys lost: no last release can be made for %d of %s: %s", q.Lost.Count, plural(kept(q), "window", "windows"),
				named(q.Lost, q.Schedule.TimeZone, func(n store.Note) string { return plural(n.Reports, "report", "reports") }))
			w.Advice = "published releases stay, and later windows have keys of their own"
		}
		warnings = append(warnings, w)
	}
	if q.Low.Count > 0 {
		warnings = append(warnings, &analystv1.Warning{
			Kind: "lowReports",
			Message: fmt.Sprintf("%d of %d windows had far fewer reports than usual, so their totals are too low: %s", q.Low.Count, q.Counted,
				named(q.Low, q.Schedule.TimeZone, func(n store.Note) string { return fmt.Sprint(n.Reports, " against ", n.Usual) })),
			Advice: "`pawpaw query budget` tells whether devices refuse the query; if they do not, look for an outage or an early close",
		})
	}
	return warnings
}

// heldUp returns how many of a query's runs are, and what holds up the oldest.
func (s *Service) heldUp(q store.Summary, nodes []store.Node) (n uint64, trouble string) {
	for _, run := range slices.Backward(q.Open) {
		if text := s.troubleOf(run, nodes); text != "" {
			n, trouble = n+1, text
		}
	}
	return n, trouble
}

// heldWarnings leaves out a run that is only starting or moving, which is over in a moment and keeps back no release.
func (s *Service) heldWarnings(ctx context.Context, name string) ([]*analystv1.Warning, error) {
	q, err := s.summary(ctx, name, store.NoRuns)
	if err != nil {
		return nil, err
	}
	nodes, err := s.Store.Nodes(ctx)
	held, trouble := s.heldUp(q, nodes)
	if err != nil || held == 0 || trouble == moving {
		return nil, err
	}
	return []*analystv1.Warning{{Kind: "heldUp", Message: "newer releases may be missing, because " + plural(held, "run is", "runs are") + " held up: " + trouble, Advice: heldAdvice}}, nil
}

// expiredWarnings are for a reading of a range of windows, if that would have had some that have expired.
func (s *Service) expiredWarnings(ctx context.Context, q store.Summary, r store.Range) ([]*analystv1.Warning, error) {
	if q.Expired == 0 || r.From.After(q.LastExpired) {
		return nil, nil
	}
	keep, err := s.Store.Retention(ctx)
	return []*analystv1.Warning{{
		Kind:    "expired",
		Message: fmt.Sprintf("this lacks the windows up to %s, because %s expired", window.Short(q.LastExpired, q.Schedule.TimeZone), plural(q.Expired, "window has", "windows have")),
		Advice:  "the server now keeps windows " + keptFor(keep.Windows) + ", as its `--keep-windows` says",
	}}, err
}

// windowMetrics has each repeating query that is open.
func (s *Service) windowMetrics(ctx context.Context) (prometheus.Gatherer, error) {
	queries, err := s.Store.RepeatingQueries(ctx)
	registry := prometheus.NewRegistry()
	gauge := func(name, help string) *prometheus.GaugeVec {
		return promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{Name: "pawpaw_" + name, Help: help}, []string{"query"})
	}
	newest := gauge("window_reports_low", "1 if the newest window that has ended had far fewer reports than usual.")
	low := gauge("windows_low", "How many of the query's windows had.")
	lost := gauge("windows_keys_lost", "How many of the query's windows have lost their keys.")
	for _, q := range queries {
		if g := newest.WithLabelValues(q.Name); q.NewestLow {
			g.Set(1)
		}
		low.WithLabelValues(q.Name).Set(float64(q.Low.Count))
		lost.WithLabelValues(q.Name).Set(float64(q.Lost.Count))
	}
	return registry, err
}
