package main

import (
	"context"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
)

func newAttestRelay() *cobra.Command {
	var listen string
	var sources []string
	cmd := &cobra.Command{
		Use:   "relay --collateral SOURCE",
		Short: "Supply collateral to the SGX enclaves on this machine",
		Long: `Keepers and the enclaves that use them show each other quotes, with collateral.
They cannot read files, so they get it from this relay, which keeps it fresh.`,
		Example: "  pawpaw attest relay --collateral https://pccs:8081",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			hangups := catchHangups()
			log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			cache, err := collateral.NewCache(sources, time.Now, log)
			if err != nil {
				return userfile.Explain(err)
			}
			socket, err := endpoint.ParseSocket(listen)
			if err != nil {
				return err
			}
			listener, err := socket.Listen(cmd.Context())
			if err != nil {
				return err
			}
			log.Info("listening", "address", listener.Addr().String())
			go hangups.serve(cmd.Context(), log, func(context.Context) error { cache.Expire(); return nil })
			return endpoint.Serve(cmd.Context(), listener, cache.Relay(), log)
		},
	}
	cmd.Flags().StringArrayVar(&sources, "collateral", nil, collateralUsage+"; may be repeated"+required)
	cmd.Flags().StringVar(&listen, "listen", "127.0.0.1:7425", "`HOST:PORT` on loopback")
	return cmd
}
