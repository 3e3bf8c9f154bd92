package forwarder

import (
	"context"
	"sync"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// repackEvery is how soon newer collateral reaches the list.
const repackEvery = 10 * time.Second

// catalogue keeps the newest listing in the form that devices read.
type catalogue struct {
	mu     sync.Mutex
	packed *packedListing
}

// A packedListing is never changed once it is made.
type packedListing struct {
	runlist.Packer
	from *listing
	at   time.Time
	// offers are by suite, in the listing's order.
	offers map[uint32][]*devicev1.Run
}

// ListRuns implements the protocol.
func (f *Forwarder) ListRuns(ctx context.Context, req *devicev1.ListRunsRequest) (*devicev1.ListRunsResponse, error) {
	suite := max(req.GetSuite(), uint32(report.SuiteX25519))
	if suite > uint32(len(report.Suites)) {
		return nil, connect.Errorf(connect.CodeInvalidArgument, "the server has no suite %d", suite)
	}
	list, err := f.packed(ctx)
	if err != nil {
		return nil, retry.Unavailable(ctx, err)
	}
	now := f.Now()
	res := &devicev1.ListRunsResponse{Now: now.UnixMilli(), Evidence: list.Evidence, Pieces: list.Pieces}
	for i, run := range list.from.ordered {
		if run.takesReports(now) {
			res.Runs = append(res.Runs, list.offers[suite][i])
		}
	}
	return res, nil
}

func (f *Forwarder) packed(ctx context.Context) (*packedListing, error) {
	open, err := f.directory.current(ctx)
	if err != nil {
		return nil, err
	}
	f.catalogue.mu.Lock()
	defer f.catalogue.mu.Unlock()
	if p := f.catalogue.packed; p == nil || p.from != open || f.Now().Sub(p.at).Abs() >= repackEvery {
		// Other devices will read this list, so one that hangs up must not cut it short.
		f.catalogue.packed, err = f.pack(context.WithoutCancel(ctx), open)
	}
	return f.catalogue.packed, err
}

func (f *Forwarder) pack(ctx context.Context, open *listing) (_ *packedListing, err error) {
	p := &packedListing{from: open, offers: map[uint32][]*devicev1.Run{}}
	numbers := map[string]uint32{} // by quote
	for _, run := range open.ordered {
		for _, suite := range report.Suites {
			offer := &devicev1.Run{Plan: run.offer.GetPlan()}
			for _, key := range run.offer.GetKeys() {
				if key.GetSuite() != uint32(suite) {
					continue
				}
				quote := string(key.GetEvidence().GetQuote())
				if numbers[quote] == 0 {
					if numbers[quote], err = p.Add(f.withCollateral(ctx, key.GetEvidence())); err != nil {
						return nil, err
					}
				}
				offer.Keys = append(offer.Keys, &attestv1.AttestedKey{
					Suite: key.GetSuite(), PublicKey: key.GetPublicKey(), Signature: key.GetSignature(), EvidenceNumber: numbers[quote],
				})
			}
			p.offers[uint32(suite)] = append(p.offers[uint32(suite)], offer)
		}
	}
	p.at = f.Now()
	return p, nil
}

func (f *Forwarder) withCollateral(ctx context.Context, e *attestv1.Evidence) *attestv1.Evidence {
	if e == nil || e.GetPlatform() == simulated.Name {
		return e
	}
	e = proto.CloneOf(e)
	// The cache logs a failure. The run is listed all the same, so that devices can say why they refuse it.
	e.Collateral, _ = f.Collateral.For(ctx, e.GetQuote())
	return e
}
