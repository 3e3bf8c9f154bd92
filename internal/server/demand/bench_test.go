package demand_test

import (
	"fmt"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// A check that is over the budget does the most work.
func BenchmarkCheck(b *testing.B) {
	s := servertest.Start(b, tables, serve.Options{Now: pawtest.NewClock().Now})
	for i := range 150 {
		s.Submit(daily(fmt.Sprint("q", i), "epsilon: 0.06").String())
	}
	for _, window := range []string{"24h", "5s"} {
		source := []byte(daily("new", "epsilon: 2", "window: "+window, "collectFor: "+window, "delta: 1e-6").String())
		b.Run(window, func(b *testing.B) {
			for b.Loop() {
				pawtest.Must(s.Client.Check(b.Context(), "new.yaml", source, 0))
			}
		})
	}
}
