package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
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
			all, err := listEvidence(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if err := os.MkdirAll(dir, 0o755); err != nil {
				return err
			}
			for i, e := range all {
				quotePath, collateralPath := filepath.Join(dir, fmt.Sprintf("quote-%d.bin", i+1)), filepath.Join(dir, fmt.Sprintf("collateral-%d.json", i+1))
				content, err := collateral.Marshal(e.GetCollateral())
				if err = errors.Join(err, atomicfile.Write(quotePath, e.GetQuote()), atomicfile.Write(collateralPath, content)); err != nil {
					return err
				}
				if fmt.Fprintln(cmd.OutOrStdout(), quotePath, collateralPath); e.GetCollateral() == nil {
					warn(cmd, "the server has no collateral for "+quotePath+", so devices refuse it")
				}
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&dir, "out", "", "the `directory` to write to"+required)
	return cmd
}

// listEvidence returns each SGX enclave's evidence once.
func listEvidence(ctx context.Context, address string) (all []*attestv1.Evidence, err error) {
	if err := rpc.CheckAddress(address); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	list, err := devicev1.NewDeviceServiceClient(rpc.NewClient(rpc.NewHTTPClient(0), address, "", rpc.MaxRunListBytes)).ListRuns(ctx, &devicev1.ListRunsRequest{})
	if err == nil {
		err = runlist.Unpack(list)
	}
	if err != nil {
		return nil, fmt.Errorf("listing the queries at %s: %w", address, err)
	}
	seen := map[*attestv1.Evidence]bool{nil: true}
	for _, run := range list.GetRuns() {
		for _, key := range run.GetKeys() {
			if e := key.GetEvidence(); !seen[e] && e.GetPlatform() != simulated.Name {
				all, seen[e] = append(all, e), true
			}
		}
	}
	if len(all) == 0 {
		return nil, hint.With(errors.New("the server shows no SGX quote"), "it has no open query, or runs on the simulated platform")
	}
	return all, nil
}
