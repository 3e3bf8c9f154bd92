package console

import (
	"net/http"
	"slices"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A summary is a query, with its counts over all its runs.
type summary struct {
	*analystv1.Query
	Reports, Releases                     uint64
	Late, Duplicate, Malformed, Oversized uint64
	// Low says that the newest window to have closed had far fewer reports than usual.
	Low bool
	// Next is the earliest release to come, or nil if it waits for someone to close the query.
	Next    *timestamppb.Timestamp
	Trouble string
	Full    bool
	Firing  bool
}

func summarise(q *analystv1.Query) *summary {
	s := &summary{Query: q}
	for _, run := range q.GetRuns() {
		s.Reports, s.Releases = s.Reports+run.GetReports(), s.Releases+uint64(run.GetReleasesMade())
		s.Late, s.Duplicate = s.Late+run.GetLate(), s.Duplicate+run.GetDuplicate()
		s.Malformed, s.Oversized = s.Malformed+run.GetMalformed(), s.Oversized+run.GetOversized()
		s.Full = s.Full || run.GetFull()
		if state := run.GetState(); state == analystv1.State_STATE_CLOSED || state == analystv1.State_STATE_TOO_FEW_REPORTS {
			s.Low = run.GetUsualReports() > 0
		}
		if run.GetTrouble() != "" {
			s.Trouble = run.GetTrouble()
		}
		for _, at := range []*timestamppb.Timestamp{run.GetNextRelease(), run.GetCloses()} {
			if run.GetState() == analystv1.State_STATE_COLLECTING && at != nil && (s.Next == nil || at.AsTime().Before(s.Next.AsTime())) {
				s.Next = at
			}
		}
	}
	return s
}

func (s *summary) Collecting() bool { return s.GetState() == analystv1.State_STATE_COLLECTING }
func (s *summary) Rejected() uint64 { return s.Late + s.Duplicate + s.Malformed + s.Oversized }
func (s *summary) Path() string     { return Home + "queries/" + s.GetName() }

func (c *console) summary(v *visit) (*summary, error) {
	res, err := c.api.GetQuery(v.Context(), &analystv1.GetQueryRequest{Name: v.PathValue("name")})
	return summarise(res.GetQuery()), err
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
	for _, q := range queries {
		status, err := c.api.Status(v.Context(), q)
		if err != nil {
			return nil, err
		}
		s := summarise(status)
		s.Firing, all = l.firing[q.Name], append(all, s)
	}
	return all, nil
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
	// Windows are the newest runs, if there is more than one.
	Windows []*analystv1.Run
	Source  string
	Promise promise
}

func (c *console) query(v *visit) error {
	s, err := c.summary(v)
	if err != nil {
		return err
	}
	history, err := c.api.GetHistory(v.Context(), &analystv1.GetHistoryRequest{Name: s.GetName()})
	if err != nil {
		return err
	}
	alerts, err := c.api.ListAlerts(v.Context(), &analystv1.ListAlertsRequest{Query: s.GetName()})
	if err != nil {
		return err
	}
	page := queryPage{summary: s, Alerts: alerts.GetAlerts(), Source: string(history.GetSource()), Promise: promiseOf(s.GetGuarantee(), render.Mechanism(s.GetGuarantee().GetMechanism()))}
	if runs := s.GetRuns(); len(runs) > 1 {
		page.Windows = runs[max(0, len(runs)-pageRows):]
		slices.Reverse(page.Windows)
	}
	end, notes := c.api.Now(), history.GetProgress()
	if !s.Collecting() && len(notes) > 0 {
		end = notes[len(notes)-1].GetAt().AsTime()
	}
	if page.Progress, err = newPicture(chart.Progress(s.GetSubmitted().AsTime(), notes, end, s.Reports)); err != nil {
		return err
	}
	return show(v, http.StatusOK, "query", page)
}

func (c *console) closeQuery(v *visit) error {
	res, err := c.api.CloseQuery(v.Context(), &analystv1.CloseQueryRequest{Name: v.PathValue("name")})
	if err != nil {
		return err
	}
	return v.redirect(summarise(res.GetQuery()).Path() + "/result")
}

func (c *console) cancelQuery(v *visit) error {
	res, err := c.api.CancelQuery(v.Context(), &analystv1.CancelQueryRequest{Name: v.PathValue("name")})
	if err != nil {
		return err
	}
	return v.redirect(summarise(res.GetQuery()).Path())
}
