package forwarder

import (
	"context"
	"slices"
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
	// It is good from at until a run in it closes, or for repackEvery.
	at, until time.Time
	// offers and encoded are by suite. The second has all of a response but its time.
	offers  map[report.Suite][]*devicev1.Run
	encoded map[report.Suite][]byte
}

func (p *packedListing) response(suite report.Suite) *devicev1.ListRunsResponse {
	return &devicev1.ListRunsResponse{Runs: p.offers[suite], Evidence: p.Evidence, Pieces: p.Pieces, Statement: p.from.statement}
}

func suiteOf(req *devicev1.ListRunsRequest) (_ report.Suite, known bool) {
	return max(report.Suite(req.GetSuite()), report.SuiteX25519), req.GetSuite() <= uint32(len(report.Suites))
}

// ListRuns implements the protocol.
func (f *Forwarder) ListRuns(ctx context.Context, req *devicev1.ListRunsRequest) (*devicev1.ListRunsResponse, error) {
	suite, known := suiteOf(req)
	if !known {
		return nil, connect.Errorf(connect.CodeInvalidArgument, "the server has no suite %d", req.GetSuite())
	}
	list, now, err := f.packed(ctx)
	if err != nil {
		return nil, retry.Unavailable(ctx, err)
	}
	res := list.response(suite)
	res.Now = now.UnixMilli()
	return res, nil
}

// packed returns the list, and the time.
func (f *Forwarder) packed(ctx context.Context) (*packedListing, time.Time, error) {
	open, err := f.directory.current(ctx)
	if err != nil {
		return nil, time.Time{}, err
	}
	f.catalogue.mu.Lock()
	defer f.catalogue.mu.Unlock()
	// Runs close by the wall clock.
	now := f.Now().Round(0)
	if p := f.catalogue.packed; p == nil || p.from != open || now.Before(p.at) || !now.Before(p.until) {
		// Other devices will read this list, so one that hangs up must not cut it short.
		f.catalogue.packed, err = f.pack(context.WithoutCancel(ctx), open, now)
		now = f.Now()
	}
	return f.catalogue.packed, now, err
}

func (f *Forwarder) pack(ctx context.Context, open *listing, now time.Time) (_ *packedListing, err error) {
	p := &packedListing{from: open, at: now, offers: map[report.Suite][]*devicev1.Run{}, encoded: map[report.Suite][]byte{}}
	numbers := map[string]uint32{} // by quote
	var closings []time.Time
	for _, run := range open.ordered {
		if !run.takesReports(now) {
			continue
		} else if !run.closes.IsZero() {
			closings = append(closings, run.closes)
		}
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
			p.offers[suite] = append(p.offers[suite], offer)
		}
	}
	for _, suite := range report.Suites {
		if p.encoded[suite], err = proto.Marshal(p.response(suite)); err != nil {
			return nil, err
		}
	}
	// Fetching collateral may have been slow.
	p.until = slices.MinFunc(append(closings, f.Now().Add(repackEvery)), time.Time.Compare)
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
