package api

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

type verdict struct {
	of     store.Publication
	alerts []*analystv1.AlertStatus
}

// ListAlerts implements the protocol.
func (s *Service) ListAlerts(ctx context.Context, req *analystv1.ListAlertsRequest) (_ *analystv1.ListAlertsResponse, err error) {
	queries := make([]store.Query, 1)
	if req.GetQuery() == "" {
		queries, err = s.Store.QueriesWithAlerts(ctx)
	} else {
		queries[0], err = s.find(ctx, req.GetQuery())
	}
	if err != nil {
		return nil, err
	}
	var res analystv1.ListAlertsResponse
	for _, q := range queries {
		alerts, err := s.judge(ctx, q)
		if err != nil && !errors.Is(err, store.ErrNotFound) { // it may be being deleted
			return nil, err
		}
		res.Alerts = append(res.Alerts, alerts...)
	}
	return &res, nil
}

func (s *Service) judge(ctx context.Context, q store.Query) ([]*analystv1.AlertStatus, error) {
	var stored analystv1.Alerts
	if err := proto.Unmarshal(q.Alerts, &stored); err != nil || len(stored.GetAlerts()) == 0 {
		return nil, err
	}
	newest, err := s.Store.NewestPublication(ctx, q.Name)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	v := verdict{of: newest}
	s.verdicts.Lock()
	defer s.verdicts.Unlock()
	if known, ok := s.verdicts.entries[queryID{q.Name, q.Serial}]; ok && known.of == v.of {
		return known.alerts, nil
	}
	r := &analystv1.Result{Query: q.Name}
	if newest.Number > 0 {
		codec, release, err := s.release(ctx, v.of.Run, v.of.Number)
		if err != nil {
			return nil, err
		}
		if r, err = result.Read(codec, release, q.Schedule.Repeat, q.Schedule.TimeZone); err != nil {
			return nil, err
		}
	}
	for _, alert := range stored.GetAlerts() {
		status := result.Judge(alert, r)
		status.Published = timestamp(v.of.Published)
		v.alerts = append(v.alerts, status)
	}
	s.verdicts.put(queryID{q.Name, q.Serial}, v)
	return v.alerts, nil
}

// Metrics serves a node's metrics, the low windows and the alerts to any person's token. An alert
// tells something of a result, so it stays out of the registry, which may be served with none.
func (s *Service) Metrics(node prometheus.Gatherer) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, err := s.Store.Identify(r.Context(), strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), s.Now())
		if err == nil && !caller.Role.Covers(store.RoleViewer) {
			http.Error(w, "send a viewer's token as a bearer token, or use --metrics-listen", http.StatusUnauthorized)
			return
		}
		var alerts *analystv1.ListAlertsResponse
		if err == nil {
			alerts, err = s.ListAlerts(r.Context(), nil)
		}
		var windows prometheus.Gatherer
		if err == nil {
			windows, err = s.windowMetrics(r.Context())
		}
		if err != nil {
			// A failed scrape is better than one in which a firing alert is absent.
			http.Error(w, "the database does not answer", http.StatusServiceUnavailable)
			return
		}
		promhttp.HandlerFor(prometheus.Gatherers{node, windows, alertMetrics(alerts.GetAlerts())}, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	})
}

// alertMetrics has no key in any label: devices choose keys, and there may be millions.
func alertMetrics(alerts []*analystv1.AlertStatus) prometheus.Gatherer {
	registry := prometheus.NewRegistry()
	gauge := func(name, help string, read func(*analystv1.AlertStatus) (float64, bool)) {
		vector := promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{Name: "pawpaw_alert_" + name, Help: help}, []string{"query", "alert"})
		for _, a := range alerts {
			if x, ok := read(a); ok {
				vector.WithLabelValues(a.GetQuery(), a.GetAlert().GetName()).Set(x)
			}
		}
	}
	gauge("firing", "1 if some row's whole interval is past the alert's limit.", func(a *analystv1.AlertStatus) (float64, bool) {
		return float64(min(a.GetFiring(), 1)), true
	})
	gauge("rows", "How many rows fire. Absent if there is no row to judge.", func(a *analystv1.AlertStatus) (float64, bool) {
		return float64(a.GetFiring()), a.GetWorst() != nil
	})
	gauge("release_timestamp_seconds", "When the release that was judged was published.", func(a *analystv1.AlertStatus) (float64, bool) {
		return float64(a.GetPublished().GetSeconds()), a.GetPublished() != nil
	})
	return registry
}
