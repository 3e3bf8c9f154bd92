package main

import (
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func TestAProfileIsClosedOnlyOnceItsReportsHaveStopped(t *testing.T) {
	for name, c := range map[string]struct {
		took, since    time.Duration
		noted, reports uint64
		want           bool
	}{
		"virtual devices":           {10 * time.Second, 11 * time.Second, 16_000, 16_000, true},
		"a lull in a real fleet":    {3 * time.Hour, 20 * time.Minute, 16_000, 16_000, false},
		"a real fleet's first":      {time.Second, time.Hour, 3, 3, false},
		"one that is not yet noted": {time.Second, time.Hour, 500, 501, false},
	} {
		start := time.Unix(1e9, 0)
		progress := []*analystv1.Progress{{At: timestamppb.New(start), Reports: 1}, {At: timestamppb.New(start.Add(c.took)), Reports: c.noted}}
		if got := settled(progress, c.reports, start.Add(c.took+c.since)); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
