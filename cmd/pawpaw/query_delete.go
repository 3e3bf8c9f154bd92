package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func newQueryDelete() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete NAME",
		Short: "Delete a query that has ended, and its results",
		Long: "Deletes the query with its results, output table, alerts and profiles, and frees its name. That cannot\n" +
			"be undone, and devices get no budget back. It needs an admin's token. Close or cancel the query first.",
		Example: "  pawpaw query delete time-by-city --config server/analyst.json",
		Args:    takes(aName),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		gone, err := client.Delete(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"deleted", "windows", "output_table", "profiles"}}
		table.Add(value.Text(args[0]), count(gone.GetWindows()), value.Text(gone.GetOutputTable()), value.Text(strings.Join(gone.GetProfiles(), " ")))
		return write(cmd, *f, table, table)
	})
}
