package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func newQueryBudget() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "budget",
		Short: "Show what the queries take from a device's privacy budget",
		Long: `Shows what each query takes from each day of a device's data, and the largest
epsilon that still fits. A query that has ended still weighs on the days that it read.

CSV has a row for each day and query.`,
		Example: "  pawpaw query budget --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		b, err := client.Budget(cmd.Context())
		if err != nil {
			return err
		}
		return writeBudget(cmd, *f, b)
	})
}

func writeBudget(cmd *cobra.Command, f format, b *analystv1.GetBudgetResponse) error {
	queries := &render.Table{Columns: []string{"query", "state", "rows", "asks", "epsilon", "delta", "most_epsilon", "noise", "refusal"}}
	for _, q := range b.GetQueries() {
		state, noise := "ended", "least"
		if q.GetGaussian() {
			noise = "gaussian"
		}
		if q.GetOpen() {
			state = "open"
		}
		queries.Add(value.Text(q.GetName()), value.Text(state), value.Text(render.Windows(q)), value.Text(render.Asks(q)),
			value.Real(q.GetCost().GetEpsilon()), value.Real(q.GetCost().GetDelta()), value.Real(q.GetMostEpsilon()), value.Text(noise), value.Text(q.GetRefusal()))
	}
	fits := &render.Table{Columns: []string{"one_more_query", "largest_epsilon", "if_gaussian", "schedule"}}
	for _, fit := range b.GetFits() {
		fits.Add(value.Text(fit.GetName()), value.Real(fit.GetEpsilon()), value.Real(fit.GetGaussianEpsilon()), value.Text(fit.GetSchedule()))
	}
	days := &render.Table{Columns: []string{"day", "epsilon_asked", "epsilon_left", "delta_asked", "delta_left", "state", "by_query"}}
	shares := &render.Table{Columns: []string{"day", "query", "epsilon", "delta", "epsilon_left", "delta_left"}}
	for _, a := range render.Accounts(b, f == formatTable) {
		name, state := value.Text(a.Name), "fits"
		if a.GetOver() {
			state = "over"
		}
		epsilonLeft, deltaLeft := value.Real(a.GetLeft().GetEpsilon()), value.Real(a.GetLeft().GetDelta())
		days.Add(name, value.Real(a.GetAsked().GetEpsilon()), epsilonLeft, value.Real(a.GetAsked().GetDelta()), deltaLeft, value.Text(state), value.Text(a.Takers()))
		for _, s := range a.GetShares() {
			shares.Add(name, value.Text(s.GetQuery()), value.Real(s.GetCost().GetEpsilon()), value.Real(s.GetCost().GetDelta()), epsilonLeft, deltaLeft)
		}
		if len(a.GetShares()) == 0 {
			shares.Add(name, value.Value{}, value.Real(0), value.Real(0), epsilonLeft, deltaLeft)
		}
	}
	if f != formatTable {
		return write(cmd, f, shares, struct {
			AppSettings string        `json:"appSettings"`
			Budget      string        `json:"budget"`
			Queries     *render.Table `json:"queries"`
			Days        *render.Table `json:"days"`
			Shares      *render.Table `json:"shares"`
			Fits        *render.Table `json:"fits"`
		}{render.AppSource(b.GetApp()), render.Caps(b.GetApp()), queries, days, shares, fits})
	}
	out := cmd.OutOrStdout()
	fmt.Fprintf(out, "budget: %s\nassumes: %s\n%s\n", render.Caps(b.GetApp()), render.Assumed(b.GetApp()), render.WorstCase)
	if note := render.GaussianNote(b); note != "" {
		fmt.Fprintln(out, note)
	}
	for _, table := range []*render.Table{queries, days, fits} {
		if len(table.Rows) == 0 {
			continue
		}
		fmt.Fprintln(out)
		if err := table.WriteText(out); err != nil {
			return err
		}
	}
	return nil
}
