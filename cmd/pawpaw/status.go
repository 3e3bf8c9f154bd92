package main

import (
	"encoding/hex"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "List the server's nodes and keepers",
		Example: "  pawpaw status --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		system, err := client.System(cmd.Context())
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"name", "roles", "state", "shards", "platform", "measurement", "trouble"}}
		for _, n := range system.GetNodes() {
			state, measurement := "up", hex.EncodeToString(n.GetMeasurement())
			if !n.GetAlive() {
				state = "away"
			} else if n.GetLeading() {
				state = "leader"
			}
			if *f == formatTable {
				measurement = measurement[:min(len(measurement), 16)]
			}
			table.Add(value.Text(n.GetName()), value.Text(strings.Join(n.GetRoles(), " ")), value.Text(state), count(uint64(n.GetShards())),
				value.Text(n.GetPlatform()), value.Text(measurement), value.Text(n.GetTrouble()))
		}
		for _, k := range system.GetKeepers() {
			blank := value.Text("")
			table.Add(value.Text(k.GetAddress()), value.Text("keeper"), value.Text(k.GetState()), count(0), blank, blank, blank)
		}
		return write(cmd, *f, table, table)
	})
}
