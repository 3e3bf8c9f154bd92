package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func writeEntries(cmd *cobra.Command, f format, entries []device.Entry) error {
	table := &render.Table{Columns: []string{"time", "query", "status", "model", "epsilon", "epsilon_left", "reason"}}
	for _, e := range entries {
		table.Add(value.Text(e.Time.UTC().Format(time.RFC3339)), value.Text(e.Query), value.Text(string(e.Status)),
			value.Text(string(e.Model)), value.Real(e.Epsilon), value.Real(e.EpsilonLeft), value.Text(e.Reason))
	}
	return write(cmd, f, table, append([]device.Entry{}, entries...))
}

func newDeviceHistory() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "history --dir DIR",
		Short:   "List what a device has answered and refused, and why",
		Long:    "Lists each query with its outcome, the reason and the budget left. JSON adds the SQL that ran.",
		Example: "  pawpaw device history --dir phone",
		Args:    takes(),
	}
	dir, f := addDeviceDir(cmd), addFormat(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return dir.Use(cmd.Context(), func(d *device.Device) error {
			entries, err := d.History(cmd.Context())
			if err != nil {
				return err
			}
			left, err := d.BudgetLeft(cmd.Context())
			if err != nil {
				return err
			}
			if err := writeEntries(cmd, *f, entries); err != nil {
				return err
			}
			meaning := "for the most charged day of rows; each new day has its own"
			if left.Period > 0 {
				meaning = "now; each answer's share comes back after " + duration.Duration(left.Period).String()
			}
			cmd.PrintErrf("\nbudget left: epsilon %s and delta %s %s\n", render.Number(left.Epsilon, 4), render.Number(left.Delta, 4), meaning)
			if left.Period == 0 && len(entries) > 1 {
				cmd.PrintErrln("answers with Gaussian noise together take less than their epsilons, so more of those may fit")
			}
			if d.OptedOut() {
				cmd.PrintErrln("the device is opted out")
			}
			return nil
		})
	}
	return cmd
}

func newDeviceForget() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "forget --dir DIR",
		Short:   "Erase a device's rows, unsent reports and history",
		Long:    "Erases all rows, unsent reports, tokens and history. Of each answer it keeps only a hash\nand what it spent, so that erasing resets no budget.",
		Example: "  pawpaw device forget --dir phone",
		Args:    takes(),
	}
	dir := addDeviceDir(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return dir.Use(cmd.Context(), func(d *device.Device) error {
			if err := d.Forget(cmd.Context()); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "erased all rows, unsent reports and history")
			return nil
		})
	}
	return cmd
}

func newDeviceOpt(name, short string, out bool) *cobra.Command {
	cmd := &cobra.Command{Use: name + " --dir DIR", Short: short, Example: "  pawpaw device " + name + " --dir phone", Args: takes()}
	dir := addDeviceDir(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return dir.Use(cmd.Context(), func(d *device.Device) error {
			if err := d.SetOptedOut(cmd.Context(), out); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "the device is", map[bool]string{true: "opted out", false: "opted in"}[out])
			return nil
		})
	}
	return cmd
}
