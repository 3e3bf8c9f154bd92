package main

import (
	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func newQueryAlerts() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "alerts",
		Short:   "Show the state of every query's alerts",
		Long:    "Judges each alert against its query's newest release. One fires if a row's whole\ninterval is past its limit.",
		Example: "  pawpaw query alerts --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		alerts, err := client.Alerts(cmd.Context(), "")
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"query", "alert", "state", "condition", "evidence", "released"}}
		for _, a := range alerts {
			table.Add(value.Text(a.GetQuery()), value.Text(a.GetAlert().GetName()), value.Text(render.AlertState(a.GetState())),
				value.Text(render.Condition(a.GetAlert())), value.Text(render.Evidence(a)), render.Time(a.GetPublished()))
		}
		return write(cmd, *f, table, table)
	})
}
