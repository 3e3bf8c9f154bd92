package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

func addSite(cmd *cobra.Command, platformKeyUsage string) *serve.Site {
	site, f := &serve.Site{}, cmd.Flags()
	f.StringVar(&site.Dir, "dir", "", "the server's `directory`, or in a cluster that of the node with the config files")
	f.StringVar(&site.Database, "database", "", "the postgres:// `URL` of a cluster (default $PAWPAW_DATABASE)")
	f.StringArrayVar(&site.JournalDatabases, "journal-database", nil, "the `URL` of each journal database, in the nodes' order (default $PAWPAW_JOURNAL_DATABASES)")
	f.StringVar(&site.PlatformKey, "platform-key", "", platformKeyUsage)
	return site
}

// fromEnvironment fills in a cluster's databases, unless dir has one machine's. It reports whether that overruled the environment.
func fromEnvironment(site *serve.Site, dir string) (overruled bool) {
	if site.Database == "" {
		if _, err := os.Stat(filepath.Join(dir, serve.DatabaseFile)); dir != "" && err == nil {
			return os.Getenv("PAWPAW_DATABASE") != ""
		}
		site.Database = os.Getenv("PAWPAW_DATABASE")
	}
	if len(site.JournalDatabases) == 0 {
		site.JournalDatabases = strings.Fields(os.Getenv("PAWPAW_JOURNAL_DATABASES"))
	}
	return false
}

func newBackup() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup BACKUP",
		Short: "Copy a server or a cluster, even while it runs",
		Long: `Copies the databases, the config files and the platform key into the new directory BACKUP.
It leaves out the keepers, because an old copy of one would allow a second release.`,
		Example: "  pawpaw backup backups/monday --dir server\n" +
			"  pawpaw backup backups/monday --database postgres://db/pawpaw --platform-key platform.key --dir config",
		Args: takes("a directory for the backup"),
	}
	site := addSite(cmd, "the simulated platform's key `file`, if the enclave is a process of its own")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if fromEnvironment(site, site.Dir) {
			warn(cmd, "this copies the SQLite database in "+site.Dir+"; to copy the one in $PAWPAW_DATABASE, give it to --database")
		}
		warnings, err := site.Backup(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		warn(cmd, warnings...)
		fmt.Fprintf(cmd.OutOrStdout(), "backed up to %s; it holds tokens and keys, so keep it private\n", args[0])
		return nil
	}
	return cmd
}

func newRestore() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore BACKUP",
		Short: "Put a backup in the place of a stopped server's or cluster's state",
		Long: `Replaces the databases and the server's identity, and keeps the old ones beside them.
It names the tokens, enrolment credentials and queries that come back or are lost.

Reports that were acknowledged after the backup are lost. Open queries go on only
if their keepers are still there, so leave a cluster's keepers running.`,
		Example: "  pawpaw restore backups/monday --dir server\n" +
			"  pawpaw restore backups/monday --database postgres://db/pawpaw --platform-key platform.key --dir config",
		Args: takes("the backup's directory"),
	}
	site := addSite(cmd, "the `file` to put the simulated platform's key in, if the enclave is a process of its own")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fromEnvironment(site, args[0])
		r, err := site.Restore(cmd.Context(), args[0], time.Now())
		w := cmd.OutOrStdout()
		for _, aside := range r.Aside {
			fmt.Fprintln(w, aside)
		}
		if err == nil && site.Database == "" {
			fmt.Fprintf(w, "restored %s; start it with `pawpaw serve`\n", site.Dir)
		} else if err == nil {
			fmt.Fprintln(w, "restored the cluster; start its nodes with `pawpaw serve`")
		}
		if r.PlatformKey != "" {
			fmt.Fprintf(w, "every enclave and keeper must have the platform key in %s, or shipped apps refuse the cluster\n", r.PlatformKey)
		}
		if err == nil || r.Live != nil { // the databases are restored, even if a file was not
			describeChanges(w, r.Changes)
		}
		return err
	}
	return cmd
}

func describeChanges(w io.Writer, c serve.Changes) {
	section := func(title string, items []serve.Item, note func(serve.Item) string) {
		if len(items) > 0 {
			fmt.Fprintf(w, "\n%s\n", title)
		}
		for _, item := range items {
			role := ""
			if item.Role != "" {
				role = " (" + item.Role + ")"
			}
			fmt.Fprintln(w, render.Printable(fmt.Sprintf("  %s %s%s%s", item.Kind, item.Name, role, note(item))))
		}
	}
	const how = "Start one node on loopback and run these, with --config, before you open it to others:"
	if !c.Compared {
		if c.Statement > 0 {
			fmt.Fprintf(w, "\nThe backup has statement %d. If the log has a later one, run pawpaw statement publish again.\n", c.Statement)
		}
		section("No later state of this server could be read. These are live, and may have been revoked or cancelled since the backup.\n"+
			"Queries that were deleted since are back too. Keep what you want, and end the rest.\n"+how,
			c.Live, func(item serve.Item) string { return ": " + howToEnd(item) })
		return
	}
	section("These were ended after the backup, and are back.\n"+how, c.Revived, func(item serve.Item) string { return ", " + item.Since + ": " + howToEnd(item) })
	section("These were made after the backup, and are gone:", c.Lost, func(item serve.Item) string {
		switch item.Kind {
		case serve.Enrolment:
			return ": its apps are shut out until you run pawpaw enrolment add " + shellWord(item.Name) + " --existing THEIR-device.json"
		case serve.Statement:
			return ": run pawpaw statement publish again, with the log's proof"
		case serve.IssuerKey:
			return ": if a statement names it, sign another with --issuer-key and --abrupt"
		default:
			return ""
		}
	})
	// The replaced state may itself be from a restore, and so know of nothing that was ended.
	section("All that is live now:", c.Live, func(serve.Item) string { return "" })
}

func howToEnd(item serve.Item) string {
	name := shellWord(item.Name)
	switch {
	case item.Kind == serve.Token && strings.HasPrefix(item.Name, api.ServerToken):
		return "delete the analyst.json that holds it, before its server starts"
	case item.Kind == serve.Token:
		return "pawpaw token revoke " + name
	case item.Kind == serve.Enrolment:
		return "pawpaw enrolment revoke " + name
	case item.Since == "deleted" && item.Open:
		return "pawpaw query cancel " + name + ", and then pawpaw query delete " + name
	case item.Since == "deleted":
		return "pawpaw query delete " + name
	}
	return "pawpaw query cancel " + name
}

// shellWord quotes a name, if need be, for a command that people paste.
func shellWord(name string) string {
	if !strings.ContainsFunc(name, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("._@+-", r)
	}) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}
