package main

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/render"
	"github.com/pawpaw-fa/pawpaw/internal/serve"
)

func newServe() *cobra.Command {
	var o serve.Options
	var jwtKeys, jwtIssuer, jwtAudience string
	cmd := &cobra.Command{
		Use:   "serve --dir DIR",
		Short: "Run the server",
		Long: `Runs the orchestrator, and by default an enclave on the simulated platform.

It writes two files into DIR: analyst.json for the schema and query commands,
and device.json to ship with the app. A restart keeps open queries and
acknowledged reports.`,
		Example: "  pawpaw serve --dir server\n  pawpaw serve --dir server --listen :443 --tls-cert cert.pem --tls-key key.pem --public-url https://fa.example.com",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.Issuer.Quota < 1 {
				return usageError(cmd, errors.New("--token-quota must be at least 1"))
			}
			if jwtKeys != "" {
				keys, err := readFile(jwtKeys, 1<<20)
				if err != nil {
					return err
				}
				if o.Issuer.Login, err = issuer.NewLogin(keys, jwtIssuer, jwtAudience); err != nil {
					return usageError(cmd, fmt.Errorf("%s: %w", jwtKeys, err))
				}
			}
			o.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			server, err := serve.Start(cmd.Context(), o)
			if err != nil {
				return err
			}
			o.Log.Info("listening", "address", server.Addr.String(), "platform", render.Platform(server.Platform),
				"analysts", filepath.Join(o.Dir, serve.AnalystFile), "devices", filepath.Join(o.Dir, serve.DeviceFile))
			return serveUntilStopped(cmd, server)
		},
	}
	f := cmd.Flags()
	f.StringVar(&o.Dir, "dir", "", "the `directory` of the server's state"+required)
	f.StringVar(&o.Listen, "listen", "127.0.0.1:7420", "`HOST:PORT`; any but loopback needs TLS or --behind-proxy")
	f.StringVar(&o.CertFile, "tls-cert", "", "a certificate `file`, in PEM")
	f.StringVar(&o.KeyFile, "tls-key", "", "its private key `file`, in PEM")
	f.BoolVar(&o.BehindProxy, "behind-proxy", false, "a proxy in front of the server provides TLS")
	f.StringVar(&o.PublicURL, "public-url", "", "the `URL` to write into the config files, if it differs from --listen")
	f.StringVar(&o.Enclave, "enclave", "", "the `socket` of a pawpaw-enclave, such as unix:enclave/enclave.sock")
	f.IntVar(&o.Issuer.Quota, "token-quota", issuer.DefaultQuota, "how many upload tokens a device may get in a day")
	f.StringVar(&jwtKeys, "jwt-keys", "", "enrol devices by JWT, with the public keys in this `file` (JWK set or PEM)")
	f.StringVar(&jwtIssuer, "jwt-issuer", "", "the iss `claim` that a JWT must have")
	f.StringVar(&jwtAudience, "jwt-audience", "", "the aud `claim` that a JWT must have")
	cmd.MarkFlagsRequiredTogether("jwt-keys", "jwt-issuer", "jwt-audience")
	return cmd
}

func serveUntilStopped(cmd *cobra.Command, server *serve.Server) error {
	select {
	case <-cmd.Context().Done():
		return server.Close()
	case err := <-server.Failed:
		return errors.Join(err, server.Close())
	}
}
