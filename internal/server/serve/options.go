package serve

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const anyLoopbackPort = "127.0.0.1:0"

// Options need only Dir, or Database.
type Options struct {
	// Dir has the config files, and on one machine all the state.
	Dir string
	// Listen defaults to a free port on loopback.
	Listen            string
	CertFile, KeyFile string
	// BehindProxy says that a proxy provides TLS.
	BehindProxy bool
	// PublicURL is the address that goes in the config files, if it is not Listen.
	PublicURL string
	// Relay is the address of a relay for device.json to name, or store.NoRelay. It is stored for all nodes, and if it is empty, what is stored stays.
	Relay string
	// AllowOrigins are the origins of web pages that may be devices, such as https://app.example.com, or "*" for all.
	// That there are some is stored for all nodes, to warn analysts, until one starts with "none".
	AllowOrigins []string
	// MetricsListen, if set, is where metrics and health checks are served with no token.
	MetricsListen string
	// Enclave is the socket of a pawpaw-enclave. By default the enclave runs in this process.
	Enclave string
	// MoreEnclaves are the sockets of other builds, to run beside that one.
	MoreEnclaves []string
	// Collateral lists where a forwarder finds SGX collateral: PCCS URLs, files or directories.
	Collateral []string
	// Trust, if set, goes into the devices' config file in place of the policy that the enclave suggests.
	Trust *trust.Policy

	// App is from ReadApp. BodyLimit is the largest request that a proxy lets through.
	// OldApps is store.OldAppsPresent or store.OldAppsGone.
	// Each is stored for all nodes, and if it is not set, what is stored stays.
	App       *analystv1.AppSettings
	BodyLimit int64
	OldApps   string
	// AppFile, if set, is where App came from, and Reload reads it again.
	AppFile string
	// Keep is stored for all nodes too.
	Keep api.Keep

	// Database is the URL of a cluster's PostgreSQL.
	Database string
	// JournalDatabases are the URLs of more, which take the journals and tokens. Every node needs the same, in the same order.
	JournalDatabases []string
	// LostJournalDatabase is the number, from 1, of one of those that is empty and is to replace a lost one.
	LostJournalDatabase int
	// Roles defaults to all of them.
	Roles []string
	// ClusterListen is where an aggregator takes reports from forwarders, and
	// ClusterAddress is how they reach it. Both default to a free port on loopback.
	ClusterListen, ClusterAddress string

	JWT    JWT
	Issuer issuer.Config
	Tuning orchestrator.Tuning
	Log    *slog.Logger
	Now    func() time.Time
	// MeasureDisk defaults to health.SpaceAt.
	MeasureDisk func(dir string) health.Space
	// Watch wraps the handler, to see what the server sees.
	Watch func(http.Handler) http.Handler

	renewable *renewable
}

// check fills in the defaults, reads the certificate and the login's keys, and returns the node's roles.
func (o *Options) check() (orchestrator.Roles, error) {
	o.Listen, o.ClusterListen = cmp.Or(o.Listen, anyLoopbackPort), cmp.Or(o.ClusterListen, anyLoopbackPort)
	if o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler)); o.Now == nil {
		o.Now = time.Now
	}
	roles, err := orchestrator.ParseRoles(o.Roles)
	clusterHost, _, _ := net.SplitHostPort(o.ClusterListen)
	switch aggregates := roles.Has(orchestrator.Aggregator); {
	case err != nil:
		return nil, err
	case o.OldApps != "" && o.OldApps != store.OldAppsPresent && o.OldApps != store.OldAppsGone:
		return nil, hint.With(errors.New("--old-apps must be present or gone"), "it says whether apps built on the first release of the SDK still answer; leave it out to keep what is stored")
	case o.Database != "" && notPostgres(o.Database):
		return nil, hint.With(errors.New("--database must be a postgres:// URL"), "leave it out to use SQLite in --dir")
	case slices.ContainsFunc(o.JournalDatabases, notPostgres):
		return nil, hint.With(errors.New("--journal-database must be a postgres:// URL"), "repeat the flag for each, or put spaces between them in PAWPAW_JOURNAL_DATABASES")
	case o.LostJournalDatabase < 0 || o.LostJournalDatabase > len(o.JournalDatabases):
		return nil, hint.With(errors.New("--lost-journal-database must be the number of a --journal-database"), "they count from 1, in the order given")
	case o.Database == "" && len(o.JournalDatabases) > 0:
		return nil, hint.With(errors.New("journal databases need a main database"), "add --database postgres://...")
	case o.Database == "" && o.Dir == "":
		return nil, hint.With(errors.New("the server needs --dir"), "name a directory for its state, such as --dir server")
	case o.Database == "" && len(roles) < len(orchestrator.AllRoles):
		return nil, hint.With(errors.New("nodes with different roles need a database to share"), "add --database postgres://..., or leave out --roles")
	case aggregates && o.Enclave == "" && o.Dir == "":
		return nil, hint.With(errors.New("an aggregator needs an enclave"), "give the socket of a pawpaw-enclave with --enclave")
	case !aggregates && o.Enclave != "":
		return nil, errors.New("only an aggregator takes --enclave")
	case o.ClusterAddress == "" && (clusterHost == "" || net.ParseIP(clusterHost).IsUnspecified()):
		return nil, hint.With(fmt.Errorf("forwarders cannot tell from %q where this node is", o.ClusterListen), "write it as HOST:PORT, or add --cluster-address HOST:PORT")
	}
	return roles, o.readRenewable()
}

func notPostgres(url string) bool {
	return !strings.HasPrefix(url, "postgres://") && !strings.HasPrefix(url, "postgresql://")
}

// usesHTTPS reports whether browsers reach the server over TLS.
func (o Options) usesHTTPS() bool {
	if o.PublicURL != "" {
		return strings.HasPrefix(o.PublicURL, "https:")
	}
	return o.CertFile != "" || o.BehindProxy
}

// checkListen returns the TLS settings, or nil if the server is to speak plain HTTP.
func (o Options) checkListen() (*tls.Config, error) {
	host, _, err := net.SplitHostPort(o.Listen)
	if err != nil {
		return nil, hint.With(fmt.Errorf("cannot listen on %q", o.Listen), "write it as HOST:PORT, such as 127.0.0.1:7420")
	}
	if o.PublicURL != "" {
		if err := rpc.CheckAddress(o.PublicURL); err != nil {
			return nil, err
		}
	}
	if err := o.checkRelay(); err != nil {
		return nil, err
	}
	tlsConfig := o.renewable.tlsConfig()
	if tlsConfig == nil && !endpoint.IsLoopback(host) && !o.BehindProxy {
		return nil, hint.With(fmt.Errorf("%s is not on loopback, so it needs TLS", o.Listen),
			"add --tls-cert and --tls-key, or --behind-proxy if a proxy provides TLS")
	}
	return tlsConfig, nil
}
