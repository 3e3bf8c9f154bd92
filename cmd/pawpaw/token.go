package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const aToken = "a token's name"

func newConsole() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "console",
		Short:   "Print a link that signs in to the web console",
		Long:    "The link works once, within an hour, and gives the role of the token in --config.",
		Example: "  pawpaw console --config server/analyst.json",
		Args:    takes(),
	}
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		link, err := client.ConsoleLink(cmd.Context())
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), render.Printable(link))
		}
		return err
	})
}

func newToken() *cobra.Command {
	return group("token", "Give people and programs their own tokens", newTokenCreate(), newTokenList(), newTokenRevoke())
}

func newTokenCreate() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create NAME --role ROLE",
		Short: "Make a token, and print a config file that holds it",
		Long: `A viewer reads queries, results and metrics. An analyst also registers tables, and
submits and closes queries. An admin also manages tokens and reads the audit log.

The server keeps only the token's hash, so it cannot show it again.
If your own token expires, the new one ends no later.`,
		Example: "  pawpaw token create grafana --role viewer --expires-in 90d --config server/analyst.json > grafana.json",
		Args:    takes(aToken),
	}
	role := cmd.Flags().String("role", "", "the `role`: viewer, analyst or admin"+required)
	var expiresIn duration.Duration
	cmd.Flags().Var(&expiresIn, "expires-in", "how long the token works, such as 90d (default: until it is revoked)")
	return withClient(cmd, func(client *analyst.Client, args []string) (err error) {
		var config analyst.Config
		if cmd.Flags().Changed("expires-in") {
			config, err = client.CreateExpiringToken(cmd.Context(), args[0], *role, time.Duration(expiresIn))
		} else {
			config, err = client.CreateToken(cmd.Context(), args[0], *role)
		}
		if err != nil {
			return err
		}
		return render.WriteJSON(cmd.OutOrStdout(), config)
	})
}

func newTokenList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the tokens, their roles and when they expire",
		Example: "  pawpaw token list --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		tokens, err := client.Tokens(cmd.Context())
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"name", "role", "created", "expires", "state"}}
		for _, t := range tokens {
			state := "live"
			if t.GetExpired() {
				state = "expired"
			}
			table.Add(value.Text(t.GetName()), value.Text(t.GetRole()), render.Time(t.GetCreated()), render.Time(t.GetExpires()), value.Text(state))
		}
		return write(cmd, *f, table, table)
	})
}

func newTokenRevoke() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "revoke NAME",
		Short:   "End a token, and its sessions in the console",
		Example: "  pawpaw token revoke grafana --config server/analyst.json",
		Args:    takes(aToken),
	}
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		err := client.RevokeToken(cmd.Context(), args[0])
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), "revoked", render.Printable(args[0]))
		}
		return err
	})
}

func newAudit() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "audit",
		Short:   "Print who did what, oldest first",
		Example: "  pawpaw audit --config server/analyst.json --format csv",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		table := &render.Table{Columns: []string{"number", "at", "actor", "action", "subject", "detail"}}
		for before := uint64(0); ; {
			entries, err := client.Audit(cmd.Context(), before)
			if err != nil {
				return err
			} else if len(entries) == 0 {
				slices.Reverse(table.Rows)
				return write(cmd, *f, table, table)
			}
			for _, e := range entries {
				before = e.GetNumber()
				table.Add(count(before), render.Time(e.GetAt()), value.Text(e.GetActor()), value.Text(e.GetAction()), value.Text(e.GetSubject()), value.Text(e.GetDetail()))
			}
		}
	})
}
