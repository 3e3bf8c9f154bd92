package console

import (
	"net/http"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

type budgetPage struct {
	*analystv1.GetBudgetResponse
	Caps, Assumed, WorstCase, GaussianNote string
	// Accounts are newest first.
	Accounts []render.Account
	Over     bool
}

func (c *console) budget(v *visit) error {
	b, err := c.api.GetBudget(v.Context(), nil)
	if err != nil {
		return err
	}
	page := budgetPage{GetBudgetResponse: b, Caps: render.Caps(b.GetApp()), Assumed: render.Assumed(b.GetApp()), WorstCase: render.WorstCase, Accounts: render.Accounts(b, true)}
	page.GaussianNote = render.GaussianNote(b)
	slices.Reverse(page.Accounts)
	page.Over = slices.ContainsFunc(b.GetQueries(), func(q *analystv1.QueryDemand) bool { return q.GetOpen() && q.GetRefusal() != "" })
	return show(v, http.StatusOK, "budget", page)
}

// GaussianFits returns the schedules for which Gaussian noise allows a larger epsilon.
func (p budgetPage) GaussianFits() []*analystv1.Fit {
	return slices.DeleteFunc(slices.Clone(p.GetFits()), func(f *analystv1.Fit) bool { return f.GetGaussianEpsilon() <= f.GetEpsilon() })
}

// Full returns how much of an account's epsilon is asked for, from 0 to 1.
func (budgetPage) Full(a render.Account) float64 {
	return a.GetAsked().GetEpsilon() / (a.GetAsked().GetEpsilon() + a.GetLeft().GetEpsilon())
}
