// Package forwarder faces the devices: it lists the open runs, checks each
// upload's token, and passes each report to the aggregator of its shard.
package forwarder

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"
	"sync"
	"time"

	"connectrpc.com/connect/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/metrics"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Config needs all of its fields.
type Config struct {
	Store *store.Store
	// Route returns the way to a node's aggregator.
	Route func(store.Node) clusterv1.AggregatorServiceHandler
	// Published has the statement for the list, and each day's issuer key.
	Published *published.Board
	// Collateral goes with SGX quotes.
	Collateral *collateral.Cache
	Now        func() time.Time
	Metrics    *metrics.Metrics
}

// Forwarder serves pawpaw.device.v1.DeviceService. It keeps nothing that the store lacks.
type Forwarder struct {
	Config
	directory directory
	catalogue catalogue
	tally     tally
	counters  map[devicev1.Receipt]prometheus.Counter
}

// New returns a forwarder.
func New(config Config) *Forwarder {
	f := &Forwarder{Config: config, directory: directory{store: config.Store, route: config.Route, published: config.Published}, counters: map[devicev1.Receipt]prometheus.Counter{}}
	for number, name := range devicev1.Receipt_name {
		if number != 0 {
			f.counters[devicev1.Receipt(number)] = f.Metrics.Reports.WithLabelValues(strings.ToLower(strings.TrimPrefix(name, "RECEIPT_")))
		}
	}
	return f
}

// Upload implements the protocol.
func (f *Forwarder) Upload(ctx context.Context, req *devicev1.UploadRequest) (*devicev1.UploadResponse, error) {
	defer prometheus.NewTimer(f.Metrics.UploadSeconds).ObserveDuration()
	reports := req.GetReports()
	if len(reports) > rpc.MaxUploadReports {
		return nil, connect.Errorf(connect.CodeResourceExhausted, "an upload holds at most %d reports", rpc.MaxUploadReports)
	}
	if err := f.spend(ctx, req); err != nil {
		return nil, err
	}
	open, err := f.directory.current(ctx)
	if err != nil {
		return nil, retry.Unavailable(ctx, err)
	}

	receipts := f.forward(ctx, open, reports)
	f.settleMissing(ctx, reports, receipts)
	accepted := 0
	for i, receipt := range receipts {
		if receipt == devicev1.Receipt_RECEIPT_ACCEPTED {
			accepted++
			continue
		}
		id, _ := plan.ParseRunID(reports[i].GetRunId())
		f.tally.add(id, receipt)
		f.counters[receipt].Inc()
	}
	f.counters[devicev1.Receipt_RECEIPT_ACCEPTED].Add(float64(accepted))
	if slices.Contains(receipts, devicev1.Receipt_RECEIPT_RETRY) {
		retry.AskToWait(ctx)
	}
	return &devicev1.UploadResponse{Receipts: receipts}, nil
}

// A parcel is the reports of one upload that go to one aggregator.
type parcel struct {
	request clusterv1.SubmitRequest
	// positions are the reports' places in the upload.
	positions []int
}

// forward gives RETRY for a report that no aggregator has settled, whatever the reason.
func (f *Forwarder) forward(ctx context.Context, open *listing, reports []*devicev1.Report) []devicev1.Receipt {
	receipts := slices.Repeat([]devicev1.Receipt{devicev1.Receipt_RECEIPT_RETRY}, len(reports))
	named, parcels, now := make(map[plan.RunID]bool, len(reports)), map[string]*parcel{}, f.Now()
	routed := make([]clusterv1.ShardReport, len(reports))
	for i, r := range reports {
		id, ok := plan.ParseRunID(r.GetRunId())
		switch run := open.byID[id]; {
		case !ok:
			receipts[i] = devicev1.Receipt_RECEIPT_UNKNOWN_RUN
		case named[id]:
			// One token must not buy many reports to one run.
			receipts[i] = devicev1.Receipt_RECEIPT_MALFORMED
		case run == nil:
		case !run.takesReports(now):
			receipts[i] = devicev1.Receipt_RECEIPT_CLOSED
		case len(r.GetSealed()) > run.reportSizes[report.SuiteOf(r.GetSealed())]:
			receipts[i] = devicev1.Receipt_RECEIPT_OVERSIZED
		default:
			shard := &run.shards[0]
			if len(run.shards) > 1 {
				shard = &run.shards[report.IDOf(r.GetSealed()).Shard(uint32(len(run.shards)))]
			}
			p := parcels[shard.Owner]
			if p == nil {
				p = &parcel{positions: make([]int, 0, len(reports)-i)}
				parcels[shard.Owner], p.request.Reports = p, make([]*clusterv1.ShardReport, 0, len(reports)-i)
			}
			routed[i] = clusterv1.ShardReport{RunId: r.GetRunId(), Shard: shard.Index, Sealed: r.GetSealed()}
			p.request.Reports, p.positions = append(p.request.Reports, &routed[i]), append(p.positions, i)
		}
		named[id] = true
	}
	var wg sync.WaitGroup
	for owner, p := range parcels {
		send := func() {
			res, _ := open.aggregators[owner].Submit(ctx, &p.request) // the device is told to retry
			for i, receipt := range res.GetReceipts()[:min(len(res.GetReceipts()), len(p.positions))] {
				if f.counters[receipt] != nil {
					receipts[p.positions[i]] = receipt
				}
			}
		}
		switch {
		case open.aggregators[owner] == nil:
		case len(parcels) == 1:
			send()
		default:
			wg.Go(send)
		}
	}
	wg.Wait()
	return receipts
}

// spend ties the token to this batch, so that a retry succeeds and any other use fails.
func (f *Forwarder) spend(ctx context.Context, req *devicev1.UploadRequest) error {
	state, err := f.Published.Current(ctx)
	if err != nil {
		return retry.Unavailable(ctx, err)
	}
	t := req.GetToken()
	if key := state.Issuer(t.GetDay()); key == nil || !token.Live(t.GetDay(), token.Day(f.Now())) || !key.Genuine(t) {
		return connect.NewError(connect.CodeUnauthenticated, "the token is missing, expired or not this server's")
	}
	digest, length := sha256.New(), make([]byte, 0, binary.MaxVarintLen64)
	for _, r := range req.GetReports() {
		for _, field := range [][]byte{r.GetRunId(), r.GetSealed()} {
			digest.Write(binary.AppendUvarint(length, uint64(len(field))))
			digest.Write(field)
		}
	}
	switch spent, err := f.Store.SpendToken(ctx, t.GetDay(), t.GetNonce(), digest.Sum(nil)); {
	case err != nil:
		return retry.Unavailable(ctx, err)
	case !spent:
		return connect.NewError(connect.CodeUnauthenticated, "the token has been spent on another batch")
	}
	return nil
}

// settleMissing makes a RETRY final if its run will never take the report. It asks
// the database at most once, and not at all about an open run that is only busy.
func (f *Forwarder) settleMissing(ctx context.Context, reports []*devicev1.Report, receipts []devicev1.Receipt) {
	if !slices.Contains(receipts, devicev1.Receipt_RECEIPT_RETRY) {
		return
	}
	open, err := f.directory.current(ctx)
	if err != nil {
		return
	}
	var missing []plan.RunID
	var positions []int
	for i, r := range reports {
		if id, _ := plan.ParseRunID(r.GetRunId()); receipts[i] == devicev1.Receipt_RECEIPT_RETRY && open.byID[id] == nil {
			missing, positions = append(missing, id), append(positions, i)
		}
	}
	stopped, err := f.Store.Stopped(ctx, missing)
	for i, id := range missing {
		switch hasStopped, known := stopped[id]; {
		case err != nil:
		case !known:
			receipts[positions[i]] = devicev1.Receipt_RECEIPT_UNKNOWN_RUN
		case hasStopped:
			receipts[positions[i]] = devicev1.Receipt_RECEIPT_CLOSED
		}
	}
}

// Flush stores the counts of rejected reports. A crash loses those since the last call.
func (f *Forwarder) Flush(ctx context.Context) error { return f.tally.flush(ctx, f.Store) }
