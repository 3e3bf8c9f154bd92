// Package forwarder faces the devices: it lists the open runs, checks each
// upload's token, and passes its reports to the aggregator.
package forwarder

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"sync"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	"github.com/pawpaw-fa/pawpaw/internal/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Aggregator takes reports.
type Aggregator interface {
	Submit(ctx context.Context, run plan.RunID, sealed []byte) devicev1.Receipt
}

// Forwarder serves pawpaw.device.v1.DeviceService.
type Forwarder struct {
	store      *store.Store
	aggregator Aggregator
	tokens     *token.Issuer
	now        func() time.Time
	directory  directory
	tally      tally
}

// New returns a forwarder.
func New(s *store.Store, a Aggregator, tokens *token.Issuer, now func() time.Time) *Forwarder {
	return &Forwarder{store: s, aggregator: a, tokens: tokens, now: now, directory: directory{store: s}}
}

// ListRuns implements the protocol.
func (f *Forwarder) ListRuns(ctx context.Context, _ *devicev1.ListRunsRequest) (*devicev1.ListRunsResponse, error) {
	open, err := f.directory.current(ctx)
	if err != nil {
		return nil, rpc.Unavailable(err)
	}
	now := f.now()
	res := &devicev1.ListRunsResponse{Now: now.UnixMilli()}
	for _, run := range open.ordered {
		if run.takesReports(now) {
			res.Runs = append(res.Runs, run.offer)
		}
	}
	return res, nil
}

// Upload implements the protocol.
func (f *Forwarder) Upload(ctx context.Context, req *devicev1.UploadRequest) (*devicev1.UploadResponse, error) {
	reports := req.GetReports()
	if len(reports) > rpc.MaxUploadReports {
		return nil, connect.Errorf(connect.CodeResourceExhausted, "an upload holds at most %d reports", rpc.MaxUploadReports)
	}
	if err := f.spend(ctx, req); err != nil {
		return nil, err
	}
	open, err := f.directory.current(ctx)
	if err != nil {
		return nil, rpc.Unavailable(err)
	}

	receipts := make([]devicev1.Receipt, len(reports))
	named := make(map[plan.RunID]bool, len(reports))
	var wg sync.WaitGroup
	for i, r := range reports {
		id, ok := plan.ParseRunID(r.GetRunId())
		switch {
		case !ok:
			receipts[i] = devicev1.Receipt_RECEIPT_UNKNOWN_RUN
		case named[id]:
			// One token must not buy many reports to one run.
			receipts[i] = devicev1.Receipt_RECEIPT_MALFORMED
		default:
			named[id] = true
			wg.Go(func() {
				receipts[i] = f.forward(ctx, open.byID[id], id, r.GetSealed())
				f.tally.add(id, receipts[i])
			})
		}
	}
	wg.Wait()
	return &devicev1.UploadResponse{Receipts: receipts}, nil
}

// spend ties the token to this batch, so that a retry succeeds and any other use fails.
func (f *Forwarder) spend(ctx context.Context, req *devicev1.UploadRequest) error {
	t := req.GetToken()
	if !token.Live(t.GetDay(), token.Day(f.now())) || !f.tokens.Genuine(t) {
		return connect.NewError(connect.CodeUnauthenticated, "the token is missing, expired or not this server's")
	}
	digest := sha256.New()
	for _, r := range req.GetReports() {
		for _, field := range [][]byte{r.GetRunId(), r.GetSealed()} {
			digest.Write(binary.AppendUvarint(nil, uint64(len(field))))
			digest.Write(field)
		}
	}
	switch spent, err := f.store.SpendToken(ctx, t.GetDay(), t.GetNonce(), digest.Sum(nil)); {
	case err != nil:
		return rpc.Unavailable(err)
	case !spent:
		return connect.NewError(connect.CodeUnauthenticated, "the token has been spent on another batch")
	}
	return nil
}

// forward takes a nil run if the directory does not have it.
func (f *Forwarder) forward(ctx context.Context, run *openRun, id plan.RunID, sealed []byte) devicev1.Receipt {
	switch {
	case run == nil:
	case !run.takesReports(f.now()):
		return devicev1.Receipt_RECEIPT_CLOSED
	case len(sealed) > run.reportSize:
		return devicev1.Receipt_RECEIPT_OVERSIZED
	default:
		if receipt := f.aggregator.Submit(ctx, id, sealed); receipt != devicev1.Receipt_RECEIPT_RETRY {
			return receipt
		}
	}
	switch stored, err := f.store.Run(ctx, id); {
	case errors.Is(err, store.ErrNotFound):
		return devicev1.Receipt_RECEIPT_UNKNOWN_RUN
	case err == nil && (stored.State != store.Collecting || stored.Intent != store.Collect):
		return devicev1.Receipt_RECEIPT_CLOSED
	default:
		return devicev1.Receipt_RECEIPT_RETRY
	}
}

// Flush stores the counts of rejected reports. A crash loses those since the last call.
func (f *Forwarder) Flush(ctx context.Context) error { return f.tally.flush(ctx, f.store) }
