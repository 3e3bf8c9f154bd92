package render

import (
	"fmt"
	"time"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// BuildState says in a word what an enclave build is needed for.
func BuildState(b *analystv1.Build) string {
	switch {
	case b.GetCurrent():
		return "current"
	case b.GetRuns() > 0:
		return "finishing"
	}
	return "idle"
}

// Build says what an enclave build is needed for, and until when.
func Build(b *analystv1.Build) string {
	state, runs := BuildState(b), fmt.Sprint(b.GetRuns(), " open runs")
	if b.GetAggregators() == 0 {
		state += ", but away"
	}
	switch b.GetRuns() {
	case 0:
		return state + "; no open runs"
	case 1:
		runs = "1 open run"
	}
	if b.GetUntil() == nil {
		return state + "; " + runs + ", until a query is closed"
	}
	return state + "; " + runs + ", until " + b.GetUntil().AsTime().Format(time.RFC3339)
}
