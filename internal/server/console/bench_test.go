package console_test

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// BenchmarkLargeResult opens a real release of 100,000 rows over HTTP.
func BenchmarkLargeResult(b *testing.B) {
	s := servertest.Start(b, tables, serve.Options{})
	s.Submit(`name: large
query:
  onDeviceQuery: SELECT seconds AS item, seconds FROM visits
  dimensionCols: [item]
  domain: {item: {from: 1, to: 100000}}
  metricCols: {mean: [seconds]}
  bounds: {seconds: [0, 100]}
privacy: {centralDP: {epsilon: 1}}
`)
	report(b, s, visits)
	s.Finish("large")
	u := signIn(b, s, "viewer")
	b.Run("first", func(b *testing.B) {
		for b.Loop() {
			b.StopTimer()
			s.Restart() // so that nothing is cached
			u.client.CloseIdleConnections()
			b.StartTimer()
			u.get("queries/large/result").wants(200, "1 to 50 of 100,000")
		}
	})
	for _, c := range [][2]string{{"page", "result?page=1000"}, {"sorted", "result?sort=-3"}, {"csv", "download/csv"}, {"parquet", "download/parquet"}} {
		b.Run(c[0], func(b *testing.B) {
			for b.Loop() {
				if p := u.get("queries/large/" + c[1]); p.status != 200 {
					p.wants(200)
				}
			}
		})
	}
}
