package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const anEnrolment = "the credential's name"

func newEnrolment() *cobra.Command {
	cmd := group("enrolment", "Manage the credentials with which apps get upload tokens", newEnrolmentAdd(), newEnrolmentList(), newEnrolmentRevoke())
	cmd.Aliases = []string{"enrollment"}
	return cmd
}

func newEnrolmentAdd() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Make a credential for an app, and print it",
		Long: `The other credentials go on working, so each release of an app can have its own.
The server keeps only the credential's hash, so it cannot show it again.`,
		Example: "  pawpaw enrolment add app-2.0 --like server/device.json --config server/analyst.json > device.json\n" +
			"  pawpaw enrolment add app-1.0 --existing shipped/device.json --config server/analyst.json",
		Args: takes(anEnrolment),
	}
	like := cmd.Flags().String("like", "", "print a copy of this device.json `file` that holds the new credential")
	existing := cmd.Flags().String("existing", "", "make none, and accept again the credential in this device.json `file`")
	cmd.MarkFlagsMutuallyExclusive("like", "existing")
	return withClient(cmd, func(client *analyst.Client, args []string) (err error) {
		var config device.Server
		if path := *like + *existing; path != "" {
			if config, err = device.LoadServer(path); err != nil {
				return userfile.Explain(err)
			}
		}
		if *existing != "" {
			if config.Credential == "" {
				return hint.With(fmt.Errorf("%s holds no credential", *existing), "its app enrols by JWT, and needs none")
			}
			if err = client.ReinstateEnrolment(cmd.Context(), args[0], config.Credential); err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), "added", args[0])
			}
			return err
		}
		if config.Credential, err = client.AddEnrolment(cmd.Context(), args[0]); err != nil {
			return err
		} else if *like != "" {
			return render.WriteJSON(cmd.OutOrStdout(), config)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), render.Printable(config.Credential))
		return err
	})
}

func newEnrolmentList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the credentials, and the day on which each was last used",
		Long:    "A fingerprint is the start of the credential's SHA-256 hash. Days are in UTC.",
		Example: "  pawpaw enrolment list --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		enrolments, err := client.Enrolments(cmd.Context())
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"name", "fingerprint", "created", "last_used"}}
		for _, e := range enrolments {
			used := render.Time(nil)
			if at := e.GetLastUsed(); at != nil {
				used = value.Text(at.AsTime().Format(time.DateOnly))
			}
			table.Add(value.Text(e.GetName()), value.Text(e.GetFingerprint()), render.Time(e.GetCreated()), used)
		}
		return write(cmd, *f, table, table)
	})
}

func newEnrolmentRevoke() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "revoke NAME",
		Short:   "Give no more upload tokens to the apps that hold a credential",
		Example: "  pawpaw enrolment revoke app-1.0 --config server/analyst.json",
		Args:    takes(anEnrolment),
	}
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		err := client.RevokeEnrolment(cmd.Context(), args[0])
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "revoked %s; apps that hold it stop answering once their upload tokens run out\n", render.Printable(args[0]))
		}
		return err
	})
}
