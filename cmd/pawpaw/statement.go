package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/publisher"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
)

const appUsage = "the app's device.json `file`, which pins the publisher"

func newStatement() *cobra.Command {
	cmd := group("statement", "Change what shipped apps use, in a public log",
		newStatementKeys(), newStatementPin(), newStatementSign(), newStatementLog(), newStatementPublish(), newStatementIssuerKey(), newStatementMonitor())
	cmd.Long = `A statement lists the enclaves, addresses and keys that an app may use, and expires.
Run keys and pin once, before the app ships. Then sign, log and publish each statement.`
	return cmd
}

func newStatementKeys() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keys NAME --dir DIR",
		Short: "Make the keys of a publisher and its log",
		Long: `NAME is the log's: the URL that will serve it, without https://. The publisher's key
can send every app to another server, so make it and keep it on a machine that is offline.`,
		Example: "  pawpaw statement keys updates.example.com/app --dir keys",
		Args:    takes("the log's name"),
	}
	dir := cmd.Flags().String("dir", "", "the `directory` for the keys"+required)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keys, err := publisher.MakeKeys(*dir, args[0])
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "wrote %s, %s and %s in %s; keep the first offline, and back all three up\nask each witness to follow the log with this key:\n%s\n",
				publisher.PublisherKeyFile, publisher.LogKeyFile, publisher.PublicFile, *dir, keys.Log)
		}
		return err
	}
	return cmd
}

func newStatementPin() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pin SERVER/device.json --keys FILE --witness KEY... --out FILE",
		Short: "Write the device.json of an app that pins a publisher",
		Long: `The app then answers only while it has a statement that has not expired. Nothing that
is pinned here can be changed once the app has shipped.`,
		Example: "  pawpaw statement pin server/device.json --keys keys/public.json --witness \"$WITNESS\" \\\n" +
			"    --mirror https://updates.example.com/app/statement.tlog-proof --out app.json",
		Args: takes("the server's device.json"),
	}
	var changes device.Publisher
	f := cmd.Flags()
	keys := f.String("keys", "", "the `file` public.json, or an earlier app's device.json"+required)
	out := f.String("out", "", "the `file` to write"+required)
	f.StringArrayVar(&changes.Witnesses, "witness", nil, "the public `key` of each witness")
	f.IntVar(&changes.Quorum, "quorum", 0, "how many witnesses must cosign (default just over half)")
	f.StringVar(&changes.Mirror, "mirror", "", "the `URL` of the log's "+publisher.ProofFile+", for when the server is gone")
	f.Uint64Var(&changes.MinNumber, "min-number", 0, "the oldest statement that a new installation takes")
	f.StringVar(&changes.Log, "log-key", "", "the public `key` of someone else's log, to use in place of your own")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := spare(*out, args[0]); err != nil {
			return err
		}
		server, err := loadServer(args[0])
		if err != nil {
			return err
		}
		app, err := publisher.Pin(server, *keys, changes)
		if err != nil {
			return err
		}
		if old, err := publisher.LoadApp(*out); exists(*out) && (err != nil || old.Publisher.Key != app.Publisher.Key) {
			return hint.With(fmt.Errorf("%s is already there, and is not an app of this publisher", *out), "choose another --out")
		}
		if err := configfile.Write(*out, app.Server); err != nil {
			return err
		}
		if warn(cmd, app.PinWarnings()...); app.Publisher.Mirror == "" {
			warn(cmd, "with no --mirror, the app cannot find a server that has moved without notice")
		}
		fmt.Fprintf(cmd.OutOrStdout(), "wrote %s, which needs %d of %d witnesses; ship it once a statement is published\n", *out, app.Publisher.Quorum, len(app.Publisher.Witnesses))
		return nil
	}
	return cmd
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// spare refuses to write over a file that the command reads.
func spare(out, in string) error {
	a, errA := os.Stat(out)
	b, errB := os.Stat(in)
	if errA == nil && errB == nil && os.SameFile(a, b) {
		return hint.With(fmt.Errorf("--out would replace %s", in), "choose another --out")
	}
	return nil
}

func newStatementLog() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "log FILE --app FILE --log DIR --key FILE --witness URL...",
		Short: "Add a signed statement to the log, and have witnesses cosign it",
		Long: `The log is static files: copy the directory to a web server afterwards. Its file
` + publisher.ProofFile + ` is what devices take. After any failure, run the command again.`,
		Example: "  pawpaw statement log statement.txt --app app.json --log log --key keys/log.key --witness https://witness.example.com\n" +
			"  pawpaw statement log statement.txt --app app.json --log proofs --in https://log.example.com",
		Args: takes("a signed statement"),
	}
	var r publisher.Recorder
	f := cmd.Flags()
	apps := f.StringArray("app", nil, appUsage+"; repeat it for releases with other witnesses"+required)
	f.StringVar(&r.Dir, "log", "", "the log's `directory`"+required)
	f.StringVar(&r.KeyFile, "key", "", "the `file` "+publisher.LogKeyFile)
	f.StringArrayVar(&r.Witnesses, "witness", nil, "the `URL` of each witness")
	f.StringVar(&r.Borrowed, "in", "", "add nothing, and prove that someone else's log at this `URL` holds the statement")
	cmd.MarkFlagsOneRequired("key", "in")
	cmd.MarkFlagsMutuallyExclusive("key", "in")
	cmd.MarkFlagsMutuallyExclusive("witness", "in")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for _, path := range *apps {
			app, err := publisher.LoadApp(path)
			if err != nil {
				return err
			}
			r.Apps = append(r.Apps, app)
		}
		done, err := r.Record(cmd.Context(), args[0], time.Now())
		if warn(cmd, done.Warnings...); err != nil {
			return err
		}
		warn(cmd, publisher.AddressWarnings(done.Statement)...)
		fmt.Fprintf(cmd.OutOrStdout(), "statement %d is entry %d of the log; %s proves statement %d\ncopy %s to the web, and run `pawpaw statement publish`\n",
			done.Number, done.Index, filepath.Join(r.Dir, publisher.ProofFile), done.Newest, r.Dir)
		return nil
	}
	return cmd
}

func newStatementPublish() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "publish LOG/" + publisher.ProofFile + " --app FILE",
		Short: "Have the server give a logged statement to devices",
		Long: `The server checks it as the app will. From then on, the statement also says which
issuer key the server uses on which day.`,
		Example: "  pawpaw statement publish log/statement.tlog-proof --app app.json --config server/analyst.json",
		Args:    takes("the proof that `pawpaw statement log` wrote"),
	}
	path := cmd.Flags().String("app", "", appUsage+required)
	newPublisher := cmd.Flags().Bool("new-publisher", false, "replace another publisher's statement, and give up the apps that pin that one")
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		app, err := publisher.LoadApp(*path)
		if err != nil {
			return err
		}
		proof, err := userfile.Read(args[0], statement.MaxProofBytes)
		if err != nil {
			return err
		}
		res, err := client.PublishStatement(cmd.Context(), app.Publication(proof, *newPublisher))
		if err != nil {
			return err
		}
		warn(cmd, append(res.GetWarnings(), app.ProofWarnings(proof)...)...)
		fmt.Fprintf(cmd.OutOrStdout(), "published statement %d; renew it before %s\n", res.GetNumber(), res.GetExpires().AsTime().Format(time.RFC3339))
		return nil
	})
}

func newStatementIssuerKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "issuer-key",
		Short: "Have the server make its next issuer key, and print it",
		Long: `Give the key to ` + "`pawpaw statement sign --issuer-key`" + `. The server uses it only from the day
that a published statement names. Back the server up before you sign: older backups lack the key.`,
		Example: "  pawpaw statement issuer-key --config server/analyst.json",
		Args:    takes(),
	}
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		key, err := client.CreateIssuerKey(cmd.Context())
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), render.Printable(key))
		}
		return err
	})
}
