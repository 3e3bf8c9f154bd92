package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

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
		newQueryNew(), newQueryCheck(), newQueryTune(), newQuerySubmit(), newQueryList(), newQueryStatus(), newQueryClose(), newQueryCancel(), newQueryDelete(), newQueryResult(), newQueryAlerts(), newQueryBudget())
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
		if err := writeEnd(cmd, *f, q); err != nil {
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
		return writeEnd(cmd, *f, q)
	})
}

// writeEnd prints the whole status that a close or a cancel gives, with only the newest windows in a table.
func writeEnd(cmd *cobra.Command, f format, q *analystv1.Query) error {
	if runs := q.GetRuns(); f == formatTable && len(runs) > shownWindows {
		q = proto.CloneOf(q)
		q.Runs = runs[len(runs)-shownWindows:]
		defer cmd.PrintErrf("older windows are not shown: see `pawpaw query status %s --windows all`\n", render.Printable(q.GetName()))
	}
	return writeStatus(cmd, f, q)
}

func newQueryResult() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "result NAME",
		Short: "Print a query's newest release",
		Long: "Prints the newest release, or for a repeating query that of each window. Reading costs no privacy.\n" +
			"A plain table has only the newest windows. Other formats, charts, ranges, roll-ups, comparisons and sorts read them all.",
		Example: "  pawpaw query result time-by-city --config server/analyst.json --format csv\n" +
			"  pawpaw query result reading-time --config server/analyst.json --compare arm=control\n" +
			"  pawpaw query result daily --config server/analyst.json --from 2026-04-01 --rollup window_start --sort devices --limit 10\n" +
			"  pawpaw query result latency --config server/analyst.json --quantiles 0.75,0.999\n" +
			"  pawpaw query result latency --config server/analyst.json --cdf ms --plot latency.svg",
		Args: takes(aName),
	}
	out, view := addOutput(cmd), addView(cmd)
	release := cmd.Flags().Uint32("release", 0, "read the release of this `number`, not the newest")
	pages := addWindowPaging(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		options := resultOptions(*view, *release)
		// These would give other numbers from some of the windows than from all.
		reshaped := slices.ContainsFunc([]string{"from", "to", "rollup", "compare", "sort", "reverse", "limit"}, cmd.Flags().Changed)
		options.Windows = pages.page(out.format == string(formatTable) && out.plotFile == "" && !reshaped)
		r, err := client.Result(cmd.Context(), args[0], options)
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
		pages.tell(cmd, r.GetOlder())
		return out.plot(cmd, r)
	})
}
