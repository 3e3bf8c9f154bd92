package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/devicedir"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

func newDeviceImport() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import --dir DIR --data TABLE=FILE...",
		Short: "Add the rows of data files to a device",
		Long: `Adds every row to the device's store. A table that the device does not have yet is
inferred from the file. Without --time-col, the rows count as recorded now.`,
		Example: "  pawpaw device import --dir phone --data visits=my-visits.csv",
		Args:    takes(),
	}
	dir := addDeviceDir(cmd)
	var data dataFlags
	data.add(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return dir.Import(cmd.Context(), devicedir.Import{
			Read: func() ([]fleet.Input, error) { return data.read(cmd) }, TimeColumn: data.timeColumn, Bars: cmd.ErrOrStderr(),
			Warn: func(warnings ...string) { warn(cmd, warnings...) },
			Added: func(table string, rows int) {
				fmt.Fprintf(cmd.OutOrStdout(), "added %d rows to %s\n", rows, render.Printable(table))
			},
		})
	}
	return cmd
}
