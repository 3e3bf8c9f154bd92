package console

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const (
	pageTiles, dashboardOthers, dashboardProblems = 8, 5, 3
	// A tile's chart has up to tileWindows windows, and fewer if they would have more than tileRows rows.
	tileWindows, tileRows = 14, 20_000
	// tileWidth is half a desktop's page, in points.
	tileWidth = 590
)

// A tile is a repeating query on the dashboard.
type tile struct {
	*summary
	// Alerts are those that fire or are unclear.
	Alerts  []*analystv1.AlertStatus
	Caveats []*analystv1.Warning
	// Trend is nil before the first release.
	Trend *trend
	// Problem keeps one query that cannot be read from taking the others with it.
	Problem *problem
}

// A trend is the part of a tile that only a new release changes.
type trend struct {
	// Picture is nil if the windows have nothing to draw.
	Picture  *picture
	Changes  *changes
	Warnings []*analystv1.Warning
}

type dashboardPage struct {
	// Problems are the first few of the server's, and MoreProblems counts the rest.
	Problems     []*analystv1.Problem
	MoreProblems int
	// Firing has the alerts that no tile of this page shows.
	Firing []*analystv1.AlertStatus
	Tiles  []*tile
	Pager  pager
	// Others are the newest queries that do not repeat, and All counts every query.
	Others []*summary
	All    int
}

// dashboard reads the runs and releases of only the queries that it shows.
func (c *console) dashboard(v *visit) error {
	list, err := c.list(v)
	if err != nil {
		return err
	}
	var repeating, others []store.Query
	for _, q := range list.queries {
		if q.Schedule.Repeat {
			repeating = append(repeating, q)
		} else if len(others) < dashboardOthers {
			others = append(others, q)
		}
	}
	urgency := func(q store.Query) int {
		switch {
		case q.Stopped:
			return 2
		case list.firing[q.Name]:
			return 0
		}
		return 1
	}
	slices.SortStableFunc(repeating, func(a, b store.Query) int { return cmp.Compare(urgency(a), urgency(b)) })
	page := dashboardPage{All: len(list.queries), Pager: newPager(v, len(repeating), pageTiles)}
	repeating = repeating[page.Pager.from:page.Pager.to]
	problems, err := c.api.Problems(v.Context())
	if err != nil {
		return err
	}
	page.Problems, page.MoreProblems = problems[:min(len(problems), dashboardProblems)], max(0, len(problems)-dashboardProblems)
	if page.Others, err = c.summaries(v, list, others); err != nil {
		return err
	}
	shown, err := c.summaries(v, list, repeating)
	if err != nil {
		return err
	}
	if page.Tiles, err = c.tilesOf(v, list, shown); err != nil {
		return err
	}
	for _, a := range list.alerts {
		at := slices.IndexFunc(page.Tiles, func(t *tile) bool { return t.GetName() == a.GetQuery() })
		if at >= 0 && (a.GetFiring() > 0 || a.GetState() == analystv1.AlertState_ALERT_STATE_UNCLEAR) {
			page.Tiles[at].Alerts = append(page.Tiles[at].Alerts, a)
		} else if a.GetFiring() > 0 {
			page.Firing = append(page.Firing, a)
		}
	}
	return show(v, http.StatusOK, "dashboard", page)
}

func (c *console) tilesOf(v *visit, list listing, queries []*summary) (tiles []*tile, err error) {
	// Caveats weigh every query's recent runs, which is too much for each refresh. They
	// are kept until a query comes or goes, or a shown one has another window or release.
	names, state := make([]string, len(queries)), sha256.New()
	for _, q := range list.queries {
		fmt.Fprintln(state, q.Name, q.Serial, q.Stopped)
	}
	for i, s := range queries {
		t := s.GetTotals()
		names[i] = s.GetName()
		fmt.Fprintln(state, names[i], t.GetWindows(), t.GetExpired(), t.GetReleasesMade(), t.GetLow(), t.GetKeysLost())
	}
	key := string(state.Sum(nil))
	caveats, err := c.caveats.get(v.Context(), key, func(ctx context.Context) (map[string][]*analystv1.Warning, error) {
		return c.api.CaveatsOf(ctx, names...)
	})
	if err != nil {
		return nil, err
	}
	for _, s := range queries {
		t := &tile{summary: s, Caveats: caveats[s.GetName()]}
		if tiles = append(tiles, t); s.Releases() == 0 {
			continue
		}
		version, err := c.version(v.Context(), s)
		if err == nil {
			t.Trend, err = c.trends.get(v.Context(), version, func(ctx context.Context) (*trend, error) { return c.trendOf(ctx, s) })
		}
		if err != nil {
			c.api.Log.Error("a query cannot be shown on the dashboard", "query", s.GetName(), "error", err)
			t.Problem = problemOf(err)
		}
	}
	return tiles, nil
}

// windowKey spells the start of a run's window as a result does.
func (s *summary) windowKey(run *analystv1.Run) string {
	return run.GetWindowStart().AsTime().In(window.Zone(s.GetTimeZone())).Format(time.RFC3339Nano)
}

// released returns enough of a query's newest runs that have a release for its trend, oldest first.
func (c *console) released(ctx context.Context, name string) (released []*analystv1.Run, _ error) {
	for page, closed := (&analystv1.Page{Size: 2 * tileWindows}), 0; ; page.Size *= 2 {
		s, err := c.summaryOf(ctx, name, page)
		if err != nil {
			return nil, err
		}
		for _, run := range slices.Backward(s.GetRuns()) {
			if run.GetReleasesMade() > 0 {
				released = append(released, run)
			}
			if run.GetState() == analystv1.State_STATE_CLOSED {
				closed++
			}
		}
		if page.Before = s.GetOlder(); page.GetBefore() == "" || len(released) >= tileWindows && closed >= 2 {
			slices.Reverse(released)
			return released, nil
		}
	}
}

// trendOf returns nil if every release has expired.
func (c *console) trendOf(ctx context.Context, s *summary) (*trend, error) {
	released, err := c.released(ctx, s.GetName())
	if err != nil || len(released) == 0 {
		return nil, err
	}
	read := func(runs []*analystv1.Run, compare *analystv1.Comparison) (*analystv1.Result, error) {
		return c.api.ReadResult(ctx, &analystv1.GetResultRequest{
			Name: s.GetName(), Compare: compare, From: s.windowKey(runs[0]), To: s.windowKey(runs[len(runs)-1]),
		})
	}
	r, err := read(released[len(released)-1:], nil)
	if err != nil {
		return nil, err
	}
	t, charted := &trend{Warnings: r.GetWarnings()}, r
	// A histogram's chart is of the newest window. Any other runs over time.
	if windows := min(len(released), tileWindows, max(2, tileRows/max(1, len(r.GetRows())))); windows > 1 {
		if r, err = read(released[len(released)-windows:], nil); err != nil {
			return nil, err
		} else if t.Warnings = r.GetWarnings(); bucketEdges(r) == 0 {
			charted = r
		}
	}
	drawn, err := chart.New(charted, chart.Options{})
	if err == nil {
		t.Picture, err = newPictureAt(drawn, tileWidth)
	}
	if err != nil && !errors.Is(err, chart.ErrEmpty) {
		return nil, err
	}
	// An early release has only part of a window's reports, so it would always seem to have fallen.
	complete := slices.DeleteFunc(released, func(run *analystv1.Run) bool { return run.GetState() != analystv1.State_STATE_CLOSED })
	if len(complete) < 2 {
		return t, nil
	}
	complete = complete[len(complete)-2:]
	var compare *analystv1.Comparison
	if hasDifference(r.GetEstimates()[chart.Headline(r.GetEstimates())]) {
		compare = &analystv1.Comparison{Dimension: result.WindowColumn, Base: s.windowKey(complete[0])}
	}
	if r, err = read(complete, compare); err != nil && compare != nil { // the earlier window may have no row
		r, err = read(complete, nil)
	}
	if err != nil {
		return nil, err
	}
	t.Changes = changesOf(s, r, complete[0], complete[1])
	return t, nil
}

// rowsOf returns one window's rows of a repeating query's result, by the rest of their keys.
func (s *summary) rowsOf(r *analystv1.Result, run *analystv1.Run) map[string]*analystv1.Row {
	rows, start := map[string]*analystv1.Row{}, value.Text(s.windowKey(run))
	for _, row := range r.GetRows() {
		if value.FromProto(row.GetKey()[0]) == start {
			var key []byte
			for _, v := range row.GetKey()[1:] {
				key = value.FromProto(v).Append(key)
			}
			rows[string(key)] = row
		}
	}
	return rows
}
