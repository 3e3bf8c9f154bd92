package orchestrator_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// wantPages checks that pages of each size are full, and add up to the answer that a request with no page gets.
func wantPages[T proto.Message](t *testing.T, whole []T, length int, read func(analyst.Page) ([]T, string)) {
	t.Helper()
	if len(whole) != length {
		t.Fatalf("the whole answer has %d items, want %d", len(whole), length)
	}
	for _, size := range []uint32{1, 2, uint32(length), math.MaxUint32} {
		var all []T
		for page := (analyst.Page{Size: size}); len(all) == 0 || page.Before != ""; {
			var items []T
			if items, page.Before = read(page); len(items) == 0 || uint32(len(items)) != min(size, uint32(length-len(all))) {
				t.Fatalf("after %d items, a page of %d has %d", len(all), size, len(items))
			}
			all = append(items, all...)
		}
		if !slices.EqualFunc(all, whole, func(a, b T) bool { return proto.Equal(a, b) }) {
			t.Errorf("pages of %d gave %v, want %v", size, all, whole)
		}
	}
}

func TestPagesAddUpToTheWholeAnswer(t *testing.T) {
	inEachDatabase(t, serve.Options{}, func(t *testing.T, w *world) {
		ctx := t.Context()
		w.Submit(counts + daily)
		first := w.offered()[0]
		late := w.report(first, "b")
		w.windows(3, day)
		w.want(closed, late) // its run is settled by now

		whole := w.Status("query")
		if all := whole.GetTotals(); all.GetReports() != 3 || all.GetReleasesMade() != 3 || all.GetLate() != 1 || all.GetWindows() != 4 || whole.GetRuns()[0].GetLate() != 1 {
			t.Errorf("got %v", whole)
		}
		wantPages(t, whole.GetRuns(), 4, func(page analyst.Page) ([]*analystv1.Run, string) {
			q := pawtest.Must(w.Client.StatusPage(ctx, "query", page))
			if !proto.Equal(q.GetTotals(), whole.GetTotals()) || q.GetState() != whole.GetState() {
				t.Errorf("a page has %v", q)
			}
			return q.GetRuns(), q.GetOlder()
		})
		// The open window has no release, and takes no place in these.
		wantPages(t, pawtest.Must(w.Client.Result(ctx, "query", analyst.ResultOptions{})).GetRows(), 3, func(page analyst.Page) ([]*analystv1.Row, string) {
			r := pawtest.Must(w.Client.Result(ctx, "query", analyst.ResultOptions{Windows: page}))
			return r.GetRows(), r.GetOlder()
		})
		wantPages(t, pawtest.Must(w.Client.History(ctx, "query")).GetPublications(), 3, func(page analyst.Page) ([]*analystv1.Publication, string) {
			h := pawtest.Must(w.Client.HistoryPage(ctx, "query", page))
			return h.GetPublications(), h.GetOlder()
		})
		r := pawtest.Must(w.Client.Result(ctx, "query", analyst.ResultOptions{To: "2026-03-04", Windows: analyst.Page{Size: 1}}))
		if r.GetOlder() != "2026-03-04T00:00:00Z" || len(r.GetReleases()) != 1 {
			t.Errorf("a page of a range is %v", r)
		}

		for i := range 2 { // at the same moment, and each with a profile that is not listed
			w.Submit(private + fmt.Sprint("name: q-", i))
		}
		list := pawtest.Must(w.Client.List(ctx))
		if len(list[0].GetRuns()) != 4 {
			t.Errorf("List gave %d of the 4 runs", len(list[0].GetRuns()))
		}
		list[0].Runs, list[0].Older = list[0].GetRuns()[3:], "2026-03-06T00:00:00Z"
		wantPages(t, list, 3, func(page analyst.Page) ([]*analystv1.Query, string) {
			res := pawtest.Must(w.Client.ListPage(ctx, page))
			return res.GetQueries(), res.GetOlder()
		})

		for _, before := range []string{"yesterday", "0001-01-01T00:00:00Z", "-", "5-", "\x00"} {
			_, err := w.Client.StatusPage(ctx, "query", analyst.Page{Before: before})
			pawtest.WantError(t, err, "not the start of a window")
			_, err = w.Client.ListPage(ctx, analyst.Page{Before: before})
			if before != "0001-01-01T00:00:00Z" {
				pawtest.WantError(t, err, "not a place in the list")
			}
		}
	})
}
