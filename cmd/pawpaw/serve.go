package main

import (
	"cmp"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/evidence"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/aggregator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

const allowOriginUsage = "let web pages at this `origin` be devices, such as https://app.example.com, or '*' for all; repeat it, or use commas"

// serveFlags are the options, and the flags that are read into them.
type serveFlags struct {
	serve.Options
	logFormat, policy string
}

func newServe() *cobra.Command {
	var o serveFlags
	cmd := &cobra.Command{
		Use:   "serve --dir DIR",
		Short: "Run the server, or one node of a cluster",
		Long: `Runs the orchestrator, and by default an enclave on the simulated platform.

It writes two files into DIR: analyst.json for the schema and query commands,
and device.json to ship with the app. A restart keeps open queries and
acknowledged reports.

A renewed certificate and new JWT keys are noticed with no restart. SIGHUP reads them
at once, with --app-settings and --collateral.

With --database it is one node of a cluster, and needs DIR only for those files.`,
		Example: "  pawpaw serve --dir server\n" +
			"  pawpaw serve --dir server --listen :443 --tls-cert cert.pem --tls-key key.pem --public-url https://fa.example.com\n" +
			"  pawpaw serve --database postgres://db/pawpaw --roles aggregator --enclave unix:enclave.sock --cluster-listen 10.0.0.7:7421",
		Args: takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			hangups := catchHangups()
			if err := o.complete(cmd); err != nil {
				return usageError(cmd, err)
			}
			server, err := serve.StartPatiently(cmd.Context(), o.Options)
			if server == nil {
				return err
			}
			log := o.Log.With("node", server.Node, "address", server.Addr.String(), "appSettings", render.AppSource(server.App))
			if server.Platform != "" {
				log = log.With("platform", render.Platform(server.Platform))
			}
			if o.Dir != "" {
				log = log.With("analysts", filepath.Join(o.Dir, serve.AnalystFile), "devices", filepath.Join(o.Dir, serve.DeviceFile))
			}
			log.Info("listening")
			if server.OldApps {
				o.Log.Info("thresholds stay as high as apps built on the first release assume; once those are gone, start with --old-apps gone")
			}
			go hangups.serve(cmd.Context(), o.Log, server.Reload)
			return server.Wait(cmd.Context())
		},
	}
	o.add(cmd)
	return cmd
}

func (o *serveFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&o.Dir, "dir", "", "the `directory` of the server's state and config files")
	f.StringVar(&o.Listen, "listen", "127.0.0.1:7420", "`HOST:PORT`; any but loopback needs TLS or --behind-proxy")
	f.StringVar(&o.CertFile, "tls-cert", "", "a certificate `file`, in PEM")
	f.StringVar(&o.KeyFile, "tls-key", "", "its private key `file`, in PEM")
	f.BoolVar(&o.BehindProxy, "behind-proxy", false, "a proxy in front of the server provides TLS")
	f.StringVar(&o.PublicURL, "public-url", "", "the `URL` to write into the config files, if it differs from --listen")
	f.StringVar(&o.Relay, "relay", "", "the `URL` of a third party's relay to write into device.json, or none; it is stored for all nodes")
	f.StringArrayVar(&o.AllowOrigins, "allow-origin", nil, allowOriginUsage+"; results then warn of who is counted, on all nodes, until one starts with none")
	f.Var(enclaveFlag{&o.Options}, "enclave", "the `socket` of a pawpaw-enclave, such as unix:enclave/enclave.sock; repeat it to run builds side by side")
	f.StringArrayVar(&o.Collateral, "collateral", nil, collateralUsage+"; may be repeated")
	f.StringVar(&o.policy, "trust-policy", "", "put the trust policy in this `file` into device.json (default: accept the running enclaves)")
	f.StringVar(&o.AppFile, "app-settings", "", "forecast what devices refuse by the app's settings `file`; it is stored for all nodes (default: those stored, or the SDK's defaults)")
	f.Var((*byteSize)(&o.BodyLimit), "proxy-body-limit", "refuse a query whose report a proxy would not let through, such as 1MiB; it is stored for all nodes")
	f.StringVar(&o.OldApps, "old-apps", "", "`present` keeps thresholds as high as apps built on the first release assume, and gone does not; it is stored for all nodes (default: present if the server was upgraded from that release)")
	o.addKeep(f)
	f.IntVar(&o.Issuer.Quota, "token-quota", issuer.DefaultQuota, "how many upload tokens a device may get in a day")
	f.StringVar(&o.JWT.Keys, "jwt-keys", "", "enrol devices by JWT, with the public keys at this `file` or https URL: a JWK set, a map of certificates, PEM, or an OpenID issuer")
	f.StringVar(&o.JWT.Issuer, "jwt-issuer", "", "the iss `claim` that a JWT must have")
	f.StringVar(&o.JWT.Audience, "jwt-audience", "", "the aud `claim` that a JWT must have")
	cmd.MarkFlagsRequiredTogether("jwt-keys", "jwt-issuer", "jwt-audience")

	f.StringVar(&o.Database, "database", "", "the postgres:// `URL` of a cluster (default $PAWPAW_DATABASE, or SQLite in DIR)")
	f.StringArrayVar(&o.JournalDatabases, "journal-database", nil, "the `URL` of a database to spread journals and tokens over; repeat it in the same order on every node (default $PAWPAW_JOURNAL_DATABASES, with spaces between)")
	f.IntVar(&o.LostJournalDatabase, "lost-journal-database", 0, "accept an empty database in place of the journal database of this `number`, and give up the reports that it held")
	f.StringSliceVar(&o.Roles, "roles", nil, "some of forwarder, aggregator and coordinator (default all)")
	f.StringVar(&o.ClusterListen, "cluster-listen", "", "the `HOST:PORT` at which an aggregator hears from forwarders (default a free port on loopback)")
	f.StringVar(&o.ClusterAddress, "cluster-address", "", "the `HOST:PORT` that forwarders are to use, if it differs from --cluster-listen")
	f.DurationVar(&o.Tuning.Lease, "lease", orchestrator.DefaultLease, "how long a node may be silent before its work moves")
	f.StringVar(&o.MetricsListen, "metrics-listen", "", "also serve /metrics, /healthz and /readyz at this `HOST:PORT`, with no token")
	f.StringVar(&o.logFormat, "log-format", "text", "text or json")

	o.Tuning.Limits, o.Tuning.InFlightBytes = aggregator.DefaultLimits, limit.DefaultInFlightBytes
	f.Var((*byteSize)(&o.Tuning.JournalBytes), "snapshot-after", "take a snapshot once a shard's journal has this many bytes")
	f.Var((*byteSize)(&o.Tuning.HistogramBytes), "max-histogram", "close a run once open keys have grown a shard's snapshot to four times this many bytes")
	f.Var((*byteSize)(&o.Tuning.QueueBytes), "max-queue", "ask devices to retry once this many bytes wait for the enclave")
	f.Var((*byteSize)(&o.Tuning.InFlightBytes), "max-in-flight", "turn devices away once the requests under way take this many bytes")
	f.Uint32Var(&o.Tuning.RequestRate, "max-request-rate", orchestrator.DefaultRequestRate, "how many `requests` one address may make in a second")
	f.Uint32Var(&o.Tuning.GatewayRate, "max-gateway-rate", 0, "the same for `requests` that come by a relay (default --max-request-rate, but at least 100000 if there is a relay)")
}

func (o *serveFlags) complete(cmd *cobra.Command) (err error) {
	// In the environment, a password stays out of the list of processes.
	o.Database = cmp.Or(o.Database, os.Getenv("PAWPAW_DATABASE"))
	if len(o.JournalDatabases) == 0 {
		o.JournalDatabases = strings.Fields(os.Getenv("PAWPAW_JOURNAL_DATABASES"))
	}
	if o.Log, err = newLog(cmd, o.logFormat); err != nil {
		return err
	}
	if o.policy != "" {
		policy, err := evidence.ReadPolicy(o.policy)
		if err != nil {
			return err
		}
		o.Trust = &policy
	}
	if o.AppFile != "" {
		if o.App, err = serve.ReadApp(o.AppFile); err != nil {
			return err
		}
	}
	switch {
	case o.Issuer.Quota < 1:
		return errors.New("--token-quota must be at least 1")
	case o.Tuning.RequestRate < 1:
		return errors.New("--max-request-rate must be at least 1")
	case o.Tuning.Lease < time.Second:
		return errors.New("--lease must be at least 1s")
	}
	return nil
}

func newLog(cmd *cobra.Command, format string) (*slog.Logger, error) {
	switch format {
	case "text":
		return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil)), nil
	}
	return nil, errors.New("--log-format must be text or json")
}

// enclaveFlag adds an enclave each time that it is given.
type enclaveFlag struct{ *serve.Options }

func (f enclaveFlag) String() string          { return f.Enclave }
func (f enclaveFlag) Type() string            { return "string" }
func (f enclaveFlag) Set(socket string) error { f.AddEnclave(socket); return nil }

// byteSize is a flag such as 64MiB.
type byteSize int64

func (b *byteSize) String() string {
	if *b == 0 {
		return "" // so that help shows no default
	}
	return humanize.IBytes(uint64(*b))
}

func (b *byteSize) Type() string { return "size" }

func (b *byteSize) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	if err != nil || n == 0 || n > 1<<40 {
		return errors.New("write a size from 1B to 1TiB, such as 64MiB")
	}
	*b = byteSize(n)
	return nil
}
