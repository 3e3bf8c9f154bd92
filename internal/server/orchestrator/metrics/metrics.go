// Package metrics is what a node tells Prometheus. No figure depends on what a
// report holds, and no label on who sent it.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Metrics are one node's.
type Metrics struct {
	Registry *prometheus.Registry

	Reports                                         *prometheus.CounterVec
	RateLimited, Expired                            prometheus.Counter
	UploadSeconds                                   prometheus.Histogram
	Overloads, Snapshots, Releases, Restores, Moves prometheus.Counter
	Shards, HeldShards, Leading, EnclaveUp          prometheus.Gauge
}

// New returns metrics in a registry of their own.
func New() *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: "pawpaw_" + name + "_total", Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: "pawpaw_" + name, Help: help})
	}
	return &Metrics{
		Registry:      registry,
		Reports:       with.NewCounterVec(prometheus.CounterOpts{Name: "pawpaw_reports_total", Help: "Reports that this forwarder answered."}, []string{"receipt"}),
		UploadSeconds: with.NewHistogram(prometheus.HistogramOpts{Name: "pawpaw_upload_seconds", Help: "Time to answer an upload."}),
		Overloads:     counter("overloads", "Requests that this forwarder turned away unread."),
		RateLimited:   counter("rate_limited", "Requests from an address that was over its rate."),
		Expired:       counter("windows_expired", "Windows that this coordinator deleted by the policy of --keep-windows."),
		Snapshots:     counter("snapshots", "Snapshots that this aggregator stored."),
		Releases:      counter("releases", "Releases that this aggregator published."),
		Restores:      counter("restores", "Times that this aggregator loaded a shard into its enclave."),
		Moves:         counter("shard_moves", "Shards that this coordinator took from one aggregator and gave to another."),
		Shards:        gauge("shards", "Shards that this aggregator owns."),
		HeldShards:    gauge("shards_held_up", "Those of them that keep failing."),
		Leading:       gauge("coordinator_leading", "1 if this node is the coordinator that is not on standby."),
		EnclaveUp:     gauge("enclave_up", "1 if this aggregator's enclave and its keepers answer."),
	}
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.Registry, promhttp.HandlerOpts{})
}
