package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

func newIdentity() *cobra.Command {
	accept := &cobra.Command{
		Use:   "accept",
		Short: "Give up the apps that pin keys which the server no longer has",
		Long: `It ends the warning in the log, the status and the metrics, and mends no app.
Only an app that ships with the new device.json answers this server.`,
		Example: "  pawpaw identity accept --config server/analyst.json",
		Args:    takes(),
	}
	return group("identity", "Deal with a change of the keys that apps pin", withClient(accept, func(client *analyst.Client, _ []string) error {
		changes, err := client.AcceptIdentity(accept.Context())
		if err == nil && len(changes) == 0 {
			fmt.Fprintln(accept.OutOrStdout(), "the server's identity has not changed")
		}
		for _, change := range changes {
			fmt.Fprintln(accept.OutOrStdout(), "accepted:", render.Printable(change))
		}
		return err
	}))
}
