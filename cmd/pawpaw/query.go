package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const aName = "a query's name"

func newQuery() *cobra.Command {
	return group("query", "Write, check, submit and read queries",
		newQueryNew(), newQueryCheck(), newQueryTune(), newQuerySubmit(), newQueryList(), newQueryStatus(), newQueryClose(), newQueryCancel(), newQueryResult(), newQueryAlerts(), newQueryBudget())
}

func newQuerySubmit() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "submit QUERY",
		Short:   "Offer a query to devices",
		Example: "  pawpaw query submit time-by-city.yaml --config server/analyst.json",
		Args:    takes("a query file"),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		content, err := userfile.Read(args[0], query.MaxBytes)
		if err != nil {
			return err
		}
		q, err := client.Submit(cmd.Context(), args[0], content)
		if err != nil {
			return err
		}
		return writeStatus(cmd, *f, q)
	})
}

func newQueryClose() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "close NAME",
		Short:   "Make a query's last release now",
		Long:    "Stops collecting, makes the last release, and returns once it is published. The enclave\nthen destroys the query's keys. With fewer reports than minReports, nothing is released.",
		Example: "  pawpaw query close time-by-city --config server/analyst.json",
		Args:    takes(aName),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		q, err := client.Close(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		if err := writeStatus(cmd, *f, q); err != nil {
			return err
		}
		for _, run := range q.GetRuns() {
			if run.GetState() == analystv1.State_STATE_CLOSED {
				return nil
			}
		}
		return hint.With(fmt.Errorf("query %q ended with no last release: %s", q.GetName(), render.State(q.GetState())), "submit it again under another name")
	})
}

func newQueryCancel() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cancel NAME",
		Short:   "End a query with no further release",
		Long:    "Stops collecting and destroys the query's keys. Releases that are already published stay.",
		Example: "  pawpaw query cancel time-by-city --config server/analyst.json",
		Args:    takes(aName),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		q, err := client.Cancel(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		if q.GetState() != analystv1.State_STATE_CANCELLED {
			warn(cmd, "the query had already ended")
		}
		return writeStatus(cmd, *f, q)
	})
}

func newQueryResult() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "result NAME",
		Short: "Print a query's newest release",
		Long:  "Prints the newest release, or for a repeating query that of each window. Reading costs no privacy.",
		Example: "  pawpaw query result time-by-city --config server/analyst.json --format csv\n" +
			"  pawpaw query result reading-time --config server/analyst.json --compare arm=control\n" +
			"  pawpaw query result daily --config server/analyst.json --from 2026-04-01 --rollup window_start --sort devices --limit 10\n" +
			"  pawpaw query result latency --config server/analyst.json --quantiles 0.75,0.999\n" +
			"  pawpaw query result latency --config server/analyst.json --cdf ms --plot latency.svg",
		Args: takes(aName),
	}
	out, view := addOutput(cmd), addView(cmd)
	release := cmd.Flags().Uint32("release", 0, "read the release of this `number`, not the newest")
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		r, err := client.Result(cmd.Context(), args[0], resultOptions(*view, *release))
		if err != nil {
			return err
		}
		result := render.NewResult(r)
		if err := writeResult(cmd, out, result, result); err != nil {
			return err
		}
		if out.format != string(formatJSON) {
			cmd.PrintErrln()
			result.WriteNotes(cmd.ErrOrStderr())
		}
		return out.plot(cmd, r)
	})
}
