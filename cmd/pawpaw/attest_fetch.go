package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/evidence"
)

func newAttestFetch() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:     "fetch URL --out DIR",
		Short:   "Save the quotes and collateral that a server shows to devices",
		Long:    "Writes quote-N.bin and collateral-N.json for each enclave that has an open query. It needs no credential.",
		Example: "  pawpaw attest fetch https://fa.example.com --out evidence",
		Args:    takes("URL"),
		RunE: func(cmd *cobra.Command, args []string) error {
			saved, err := evidence.Fetch(cmd.Context(), args[0], dir)
			for _, s := range saved {
				if fmt.Fprintln(cmd.OutOrStdout(), s.Quote, s.Collateral); s.Bare {
					warn(cmd, "the server has no collateral for "+s.Quote+", so devices refuse it")
				}
			}
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "out", "", "the `directory` to write to"+required)
	return cmd
}
