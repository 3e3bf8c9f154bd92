package result

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func TestAnEarlierWindowsGreaterLossIsStated(t *testing.T) {
	failed := func(share float64) *analystv1.Profile {
		return &analystv1.Profile{Failed: &analystv1.Estimate{Value: share, Low: share, High: share}}
	}
	const want = "in the window of 2026-04-02T00:00:00Z, 80% of the devices failed"
	for newest, stated := range map[*analystv1.Profile]bool{failed(0): true, nil: true, failed(0.8): false} {
		r := &analystv1.Result{}
		for day, p := range []*analystv1.Profile{failed(0.1), failed(0.8), nil, newest} {
			r.Releases = append(r.Releases, &analystv1.Release{Profile: p, WindowStart: timestamppb.New(time.Date(2026, 4, 1+day, 0, 0, 0, 0, time.UTC))})
		}
		if got := ProfileWarnings(r); strings.HasPrefix(got[len(got)-1].GetMessage(), want) != stated {
			t.Errorf("with %v in the newest window, the warnings are %v", newest, got)
		}
	}
}
