package main

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "List the server's nodes, keepers, enclave builds and problems",
		Long:    "Lists the nodes, keepers and enclave builds, and whatever is wrong, such as a full disk, held-up runs or lost keys.\nIn CSV and JSON each problem is a row whose role is \"problem\" and whose state is its kind.",
		Example: "  pawpaw status --config server/analyst.json\n  pawpaw status --config server/analyst.json --check",
		Args:    takes(),
	}
	f := addFormat(cmd)
	check := cmd.Flags().Bool("check", false, "exit with an error if there is any problem")
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		system, err := client.System(cmd.Context())
		if err != nil {
			return err
		}
		table := systemTable(system, *f)
		if err := write(cmd, *f, table, table); err != nil {
			return err
		}
		if *f == formatTable {
			describeSystem(cmd, system)
		}
		if n := len(system.GetProblems()); *check && n > 0 {
			return fmt.Errorf("problems found: %d", n)
		}
		return nil
	})
}

func systemTable(system *analystv1.GetSystemResponse, f format) *render.Table {
	table := &render.Table{Columns: []string{"name", "roles", "state", "shards", "platform", "measurement", "trouble"}}
	measurement := func(m []byte) value.Value {
		if f == formatTable {
			m = m[:min(len(m), 8)]
		}
		return value.Text(hex.EncodeToString(m))
	}
	for _, n := range system.GetNodes() {
		state := "up"
		if !n.GetAlive() {
			state = "away"
		} else if n.GetLeading() {
			state = "leader"
		}
		table.Add(value.Text(n.GetName()), value.Text(strings.Join(n.GetRoles(), " ")), value.Text(state), count(uint64(n.GetShards())),
			value.Text(n.GetPlatform()), measurement(n.GetMeasurement()), value.Text(n.GetTrouble()))
	}
	blank := value.Text("")
	for _, k := range system.GetKeepers() {
		build := blank
		if len(system.GetBuilds()) > 1 {
			build = measurement(k.GetMeasurement())
		}
		table.Add(value.Text(k.GetAddress()), value.Text("keeper"), value.Text(k.GetState()), count(0), blank, build, blank)
	}
	if f == formatTable {
		return table
	}
	for _, p := range system.GetProblems() {
		table.Add(value.Text(cmp.Or(p.GetNode(), p.GetQuery())), value.Text("problem"), value.Text(p.GetKind()), count(0), blank, blank, value.Text(p.GetMessage()))
	}
	return table
}

func describeSystem(cmd *cobra.Command, system *analystv1.GetSystemResponse) {
	w := cmd.OutOrStdout()
	fmt.Fprintln(w)
	describeBuilds(cmd, system.GetBuilds())
	fmt.Fprintf(w, "retention: %s\n", render.Retention(system.GetRetention()))
	for _, p := range system.GetProblems() {
		about := ""
		if p.GetNode() != "" {
			about = "node " + p.GetNode() + ": "
		} else if p.GetQuery() != "" {
			about = "query " + p.GetQuery() + ": "
		}
		fmt.Fprintln(w, "problem:", render.Printable(about+p.GetMessage()))
		if p.GetAdvice() != "" {
			fmt.Fprintln(w, "hint:", render.Printable(p.GetAdvice()))
		}
	}
}
