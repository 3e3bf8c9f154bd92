package evidence

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Saved is one enclave's files.
type Saved struct {
	Quote, Collateral string
	// Bare means that the server had no collateral for the quote.
	Bare bool
}

// Fetch writes what a server shows to devices into dir. It returns what it wrote, also with an error.
func Fetch(ctx context.Context, address, dir string) (saved []Saved, err error) {
	all, err := listEvidence(ctx, address)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for i, e := range all {
		s := Saved{filepath.Join(dir, fmt.Sprintf("quote-%d.bin", i+1)), filepath.Join(dir, fmt.Sprintf("collateral-%d.json", i+1)), e.GetCollateral() == nil}
		content, err := collateral.Marshal(e.GetCollateral())
		if err = errors.Join(err, atomicfile.Write(s.Quote, e.GetQuote()), atomicfile.Write(s.Collateral, content)); err != nil {
			return saved, err
		}
		saved = append(saved, s)
	}
	return saved, nil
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
