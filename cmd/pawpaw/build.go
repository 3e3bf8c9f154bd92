package main

import (
	"encoding/hex"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func newBuild() *cobra.Command {
	return group("build", "Move from one build of the enclave to another", newBuildList(), newBuildUse(), newBuildDrop())
}

func newBuildList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the enclave's builds, and the runs that each still has",
		Long:    "New runs go to the current build. Any other can be stopped once it has no runs.\nIf a build has runs and no time under \"until\", one of them collects until its query is closed.",
		Example: "  pawpaw build list --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		system, err := client.System(cmd.Context())
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"build", "state", "aggregators", "runs", "until"}}
		for _, b := range system.GetBuilds() {
			table.Add(value.Text(hex.EncodeToString(b.GetMeasurement())), value.Text(render.BuildState(b)), count(uint64(b.GetAggregators())), count(uint64(b.GetRuns())), render.Time(b.GetUntil()))
		}
		return write(cmd, *f, table, table)
	})
}

func newBuildUse() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "use BUILD",
		Short: "Send new runs to a build",
		Long: `BUILD is at least the first 8 digits of its measurement. Open runs finish where they are,
and each repeating query moves at its next window. Name the old build to switch back.`,
		Example: "  pawpaw build use 7c1e55a0 --config server/analyst.json",
		Args:    takes("BUILD"),
	}
	force := cmd.Flags().Bool("force", false, "switch even though some apps do not accept the build")
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		warnings, err := client.UseBuild(cmd.Context(), args[0], *force)
		if err != nil {
			return err
		}
		for _, warning := range warnings {
			fmt.Fprintln(cmd.ErrOrStderr(), "warning:", render.Printable(warning))
		}
		system, err := client.System(cmd.Context())
		describeBuilds(cmd, system.GetBuilds())
		return err
	})
}

func newBuildDrop() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drop BUILD",
		Short: "Give up the open runs of a build that is gone for good",
		Long: `They end as "keys lost", and their reports are deleted. That cannot be undone.
Their earlier releases stay, and repeating queries go on.`,
		Example: "  pawpaw build drop 33d8a1f4 --config server/analyst.json",
		Args:    takes("BUILD"),
	}
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		dropped, err := client.DropBuild(cmd.Context(), args[0])
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "runs given up: %d\nreports given up: %d\n", dropped.GetRuns(), dropped.GetReports())
		}
		return err
	})
}

func describeBuilds(cmd *cobra.Command, builds []*analystv1.Build) {
	for _, b := range builds {
		fmt.Fprintf(cmd.OutOrStdout(), "build %.8x: %s\n", b.GetMeasurement(), render.Build(b))
	}
}
