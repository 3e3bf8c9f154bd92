package compat

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestADeviceStoreOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s, recent := newSite(t), totals{}
		server := s.serve(old, "")
		s.furnish(old)
		s.phone(old, "phone", "--budget 3 --budget-period 7d", recent)
		s.write("earlier.csv", fmt.Sprintf("city,seconds,at\n東京,7,%s\n", time.Now().Add(-72*time.Hour).UTC().Format(time.RFC3339)))
		s.pawpaw(old, "device import --dir phone --data visits=earlier.csv --time-col at")
		all := totals{"Oslo": recent["Oslo"], "東京": {1, 7}}
		s.phone(old, "quiet", "", totals{})
		s.pawpaw(old, "device opt-out --dir quiet")

		s.submit(old, "answered", private(1))
		s.submit(old, "refused", private(5))
		s.pawpaw(old, "device run --dir phone")
		s.analyst(old, "query cancel refused")
		s.submit(old, "unsent", exact)
		s.submit(old, "unsent_private", private(1))
		s.block(devicev1.DeviceServiceUploadProcedure)
		_, _ = s.try(old, "device run --dir phone") // it fails, as the history must show
		s.wantStatuses(old, "phone", map[string]string{"answered": "answered", "refused": "refused", "unsent": "pending", "unsent_private": "pending"})
		history := s.history(old, "phone")
		server.stop(syscall.SIGTERM)

		s.serve(today, "")
		if got := s.history(today, "phone"); !slices.Equal(got, history) {
			t.Errorf("the history was\n%+v\nand is\n%+v", history, got)
		}
		// Were an unsent report made again, it would have this row.
		s.write("later.csv", "city,seconds\nOslo,100\n")
		s.pawpaw(today, "device import --dir phone --data visits=later.csv")
		// Two of the budget's three are spent.
		s.submit(today, "too_dear", private(1.5))
		s.submit(today, "rows", exact)
		s.submit(today, "recent_rows", exact+"schedule: {window: 24h}")
		// The stored upload tokens must do.
		s.block(devicev1.IssuerServiceIssueTokensProcedure)
		s.pawpaw(today, "device run --dir phone")
		s.submit(today, "affordable", private(1))
		s.pawpaw(today, "device run --dir phone")
		s.wantStatuses(today, "phone", map[string]string{
			"answered": "answered", "unsent": "answered", "unsent_private": "answered", "too_dear": "refused", "affordable": "answered",
		})

		s.block("")
		s.pawpaw(today, "device run --dir quiet")
		s.wantStatuses(today, "quiet", map[string]string{"rows": ""})
		for _, name := range []string{"answered", "unsent", "unsent_private", "rows", "recent_rows"} {
			if s.analyst(today, "query close "+name); s.status(today, name).Reports != 1 {
				t.Errorf("%s ended as %+v, want one report", name, s.status(today, name))
			}
		}
		s.wantTotals(today, "unsent", all)
		s.wantTotals(today, "rows", totals{"Oslo": {1, 142}, "東京": {1, 7}})
		s.wantTotals(today, "recent_rows", totals{"Oslo": {1, 142}})

		// Opting out keeps the rows.
		s.pawpaw(today, "device opt-in --dir quiet")
		s.submit(today, "back", exact)
		s.pawpaw(today, "device run --dir quiet")
		s.analyst(today, "query close back")
		s.wantTotals(today, "back", recent)
	})
}
