package console

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A summary is a query with a page of its runs, and the totals of them all.
type summary struct {
	*analystv1.Query
	Firing bool
}

func (s *summary) Collecting() bool { return s.GetState() == analystv1.State_STATE_COLLECTING }
func (s *summary) Reports() uint64  { return s.GetTotals().GetReports() }
func (s *summary) Releases() uint64 { return s.GetTotals().GetReleasesMade() }
func (s *summary) Path() string     { return Home + "queries/" + s.GetName() }

// Several reports whether the query has had more than one window.
func (s *summary) Several() bool { return s.GetTotals().GetWindows()+s.GetTotals().GetExpired() > 1 }

func (s *summary) Rejected() uint64 {
	t := s.GetTotals()
	return t.GetLate() + t.GetDuplicate() + t.GetMalformed() + t.GetOversized()
}

// summary has only the newest run.
func (c *console) summary(v *visit) (*summary, error) {
	return c.summaryOf(v.Context(), v.PathValue("name"), &analystv1.Page{Size: 1})
}

func (c *console) summaryOf(ctx context.Context, name string, page *analystv1.Page) (*summary, error) {
	res, err := c.api.GetQuery(ctx, &analystv1.GetQueryRequest{Name: name, Page: page})
	return &summary{Query: res.GetQuery()}, err
}

// A listing is every query, the newest first, without its runs.
type listing struct {
	queries []store.Query
	alerts  []*analystv1.AlertStatus
	// firing has the names of the queries with an alert that fires.
	firing map[string]bool
}

func (c *console) list(v *visit) (l listing, err error) {
	if l.queries, err = c.api.Queries(v.Context()); err != nil {
		return l, err
	}
	slices.Reverse(l.queries)
	alerts, err := c.api.ListAlerts(v.Context(), nil)
	l.alerts, l.firing = alerts.GetAlerts(), map[string]bool{}
	for _, a := range l.alerts {
		l.firing[a.GetQuery()] = l.firing[a.GetQuery()] || a.GetFiring() > 0
	}
	return l, err
}

func (c *console) summaries(v *visit, l listing, queries []store.Query) (all []*summary, err error) {
	statuses, err := c.api.Statuses(v.Context(), queries, 1)
	for _, status := range statuses {
		all = append(all, &summary{status, l.firing[status.GetName()]})
	}
	return all, err
}

func (c *console) queries(v *visit) error {
	list, err := c.list(v)
	if err != nil {
		return err
	}
	var page struct {
		Queries []*summary
		Firing  []*analystv1.AlertStatus
		Pager   pager
	}
	page.Firing = slices.DeleteFunc(list.alerts, func(a *analystv1.AlertStatus) bool { return a.GetFiring() == 0 })
	page.Pager = newPager(v, len(list.queries), pageRows)
	if page.Queries, err = c.summaries(v, list, list.queries[page.Pager.from:page.Pager.to]); err != nil {
		return err
	}
	return show(v, http.StatusOK, "queries", page)
}

type queryPage struct {
	*summary
	Alerts   []*analystv1.AlertStatus
	Progress *picture
	// Windows are a page of the runs, newest first, if there is more than one. Before is the page's.
	Windows []*analystv1.Run
	Before  string
	Source  string
	Promise promise
}

func (c *console) query(v *visit) error {
	before := v.URL.Query().Get("before")
	s, err := c.summaryOf(v.Context(), v.PathValue("name"), &analystv1.Page{Size: pageRows, Before: before})
	if err != nil {
		return err
	}
	history, err := c.api.GetHistory(v.Context(), &analystv1.GetHistoryRequest{Name: s.GetName(), Page: &analystv1.Page{Size: 1}})
	if err != nil {
		return err
	}
	alerts, err := c.api.ListAlerts(v.Context(), &analystv1.ListAlertsRequest{Query: s.GetName()})
	if err != nil {
		return err
	}
	page := queryPage{summary: s, Alerts: alerts.GetAlerts(), Source: string(history.GetSource()), Promise: promiseOf(s.GetGuarantee(), render.Mechanism(s.GetGuarantee().GetMechanism()))}
	if s.Several() {
		page.Windows, page.Before = s.GetRuns(), before
		slices.Reverse(page.Windows)
	}
	end, notes := c.api.Now(), history.GetProgress()
	if !s.Collecting() && len(notes) > 0 {
		end = notes[len(notes)-1].GetAt().AsTime()
	}
	if page.Progress, err = newPicture(chart.Progress(s.GetSubmitted().AsTime(), notes, end, s.Reports())); err != nil {
		return err
	}
	return show(v, http.StatusOK, "query", page)
}

func (c *console) closeQuery(v *visit) error {
	res, err := c.api.CloseQuery(v.Context(), &analystv1.CloseQueryRequest{Name: v.PathValue("name")})
	if err != nil {
		return err
	}
	return v.redirect((&summary{Query: res.GetQuery()}).Path() + "/result")
}

func (c *console) cancelQuery(v *visit) error {
	res, err := c.api.CancelQuery(v.Context(), &analystv1.CancelQueryRequest{Name: v.PathValue("name")})
	if err != nil {
		return err
	}
	return v.redirect((&summary{Query: res.GetQuery()}).Path())
}

func (c *console) deleteQuery(v *visit) error {
	name := v.PathValue("name")
	if strings.TrimSpace(v.PostForm.Get("confirm")) != name {
		return refusal{http.StatusUnprocessableEntity, "Nothing was deleted. To delete the query, type its name in the form."}
	}
	if _, err := c.api.DeleteQuery(v.Context(), &analystv1.DeleteQueryRequest{Name: name}); err != nil {
		return err
	}
	return v.redirect(Home + "queries")
}
