package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	"github.com/pawpaw-fa/pawpaw/internal/server/relay"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

func newRelay() *cobra.Command {
	var o serve.RelayOptions
	var logFormat string
	cmd := &cobra.Command{
		Use:   "relay --gateway URL",
		Short: "Hide devices' addresses from someone else's server",
		Long: `Passes devices' sealed calls to one Pawpaw server, as Oblivious HTTP. The relay sees
who calls but cannot read the calls. The server reads them but sees only the relay.

It is worth nothing if the server's operator runs it, or can see its traffic.

It stores nothing, and logs no address. GET /healthz says that it is running.
A renewed certificate is noticed with no restart.`,
		Example: "  pawpaw relay --gateway https://fa.example.com --listen :443 --tls-cert cert.pem --tls-key key.pem",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			hangups := catchHangups()
			if o.Log, err = newLog(cmd, logFormat); err != nil {
				return usageError(cmd, err)
			}
			if o.RequestRate < 1 {
				return usageError(cmd, errors.New("--max-request-rate must be at least 1"))
			}
			server, err := serve.StartRelay(cmd.Context(), o)
			if err != nil {
				return err
			}
			o.Log.Info("listening", "address", server.Addr.String(), "gateway", o.Gateway)
			go hangups.serve(cmd.Context(), o.Log, server.Reload)
			return server.Wait(cmd.Context())
		},
	}
	f := cmd.Flags()
	f.StringVar(&o.Gateway, "gateway", "", "the `URL` of the one server that calls go to"+required)
	f.StringVar(&o.Listen, "listen", "127.0.0.1:7440", "`HOST:PORT`; any but loopback needs TLS or --behind-proxy")
	f.StringVar(&o.CertFile, "tls-cert", "", "a certificate `file`, in PEM")
	f.StringVar(&o.KeyFile, "tls-key", "", "its private key `file`, in PEM")
	f.BoolVar(&o.BehindProxy, "behind-proxy", false, "a proxy in front of the relay provides TLS, and names each client in X-Forwarded-For")
	f.StringArrayVar(&o.AllowOrigins, "allow-origin", nil, allowOriginUsage)
	f.StringVar(&logFormat, "log-format", "text", "text or json")
	o.MaxRequestBytes, o.InFlightBytes = relay.DefaultMaxRequestBytes, limit.DefaultInFlightBytes
	f.Var((*byteSize)(&o.MaxRequestBytes), "max-request", "refuse a request of more than this many bytes")
	f.Var((*byteSize)(&o.InFlightBytes), "max-in-flight", "turn devices away once the requests and responses under way take this many bytes")
	f.Uint32Var(&o.RequestRate, "max-request-rate", relay.DefaultRequestRate, "how many `requests` one address may make in a second")
	return cmd
}
