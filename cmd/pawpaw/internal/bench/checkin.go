package bench

import (
	"context"
	"crypto/tls"
	"net/http"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// life is how many check-ins each device makes: as many as one lot of tokens serves, if each is one upload.
const life = 1 + wire.SpareTokens

// A visitor is a device in its steady state. It asks of the server what the SDK's RunIfDue does, through the same code.
type visitor struct {
	*workload
	stock       []*devicev1.Token
	connections *atomic.Int64
}

func measureCheckIns(ctx context.Context, s *server, f *Figures) error {
	visitors := (f.CheckIns + life - 1) / life
	f.CheckIns = visitors * life
	w, err := newWorkload(ctx, s, f.Options, f.CheckIns, 1)
	if err != nil {
		return err
	}
	if f.Relay {
		if err := w.warmRelay(ctx); err != nil {
			return err
		}
	}
	sealed := make([][]*devicev1.Report, f.CheckIns)
	_, err = w.meter(ctx, "sealing", runtime.GOMAXPROCS(0), len(sealed), func(_ context.Context, i int) (err error) {
		sealed[i], err = w.seal(i, w.tasks[:w.Queries])
		return err
	})
	if err != nil {
		return err
	}
	before, err := s.databaseTotals(ctx)
	if err != nil {
		return err
	}
	var connections atomic.Int64
	idle, busy, err := timeOpens(func() error {
		started := time.Now()
		cpu, err := w.meter(ctx, "checking in", w.Connections, visitors, func(ctx context.Context, i int) (err error) {
			v := &visitor{workload: w, connections: &connections}
			for n := 0; n < life && err == nil; n++ {
				err = v.checkIn(ctx, sealed[i*life+n])
			}
			return err
		})
		f.CPUPerCheckIn, f.CheckInsPerSecond = micros(cpu, f.CheckIns), float64(f.CheckIns)/time.Since(started).Seconds()
		return err
	})
	if err != nil {
		return err
	}
	f.CheckInOverHPKEOpen, f.CheckInOverBusyHPKEOpen = f.CPUPerCheckIn/idle, f.CPUPerCheckIn/busy
	f.ConnectionsPerCheckIn = float64(connections.Load()) / float64(f.CheckIns)
	if f.Databases, err = s.databaseCosts(ctx, before, f.CheckIns); err != nil {
		return err
	}
	if err := w.closeQueries(ctx); err != nil {
		return err
	}
	_, err = w.checkResults(ctx)
	return err
}

// checkIn lists the runs, gets tokens if it has too few, and uploads.
func (v *visitor) checkIn(ctx context.Context, reports []*devicev1.Report) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	anonymous := v.connect(wire.AnyCall)
	defer anonymous.Close()
	listing := anonymous
	if !v.Waiting {
		listing = v.connect(wire.OneList)
		defer listing.Close()
	}
	list, err := persist(func() (*devicev1.ListRunsResponse, error) { return listing.List(ctx, v.suite, rpc.MaxRunListBytes) })
	batches := wire.Batches(reports, v.Batch, func(r *devicev1.Report) int { return len(r.GetSealed()) })
	if err == nil && len(v.stock) < len(batches) {
		err = v.restock(ctx, token.Day(time.UnixMilli(list.GetNow())), len(batches))
	}
	for i := 0; i < len(batches) && err == nil; i++ {
		err = deliver(ctx, anonymous, &devicev1.UploadRequest{Reports: batches[i], Token: v.stock[0]})
		v.stock = v.stock[1:]
	}
	return err
}

func (v *visitor) connect(use wire.Use) *wire.Conn {
	if v.Relay {
		return v.relayed()
	}
	client := wire.NewClient(use)
	config := client.Transport.(*http.Transport).TLSClientConfig
	config.RootCAs, config.VerifyConnection = v.tls.RootCAs, func(tls.ConnectionState) error { v.connections.Add(1); return nil }
	return wire.Dial(v.route(), client, new(atomic.Int64))
}

func (v *visitor) restock(ctx context.Context, day uint32, needed int) error {
	conn := v.connect(wire.AnyCall)
	defer conn.Close()
	for n := needed - len(v.stock); n > 0; n = needed - len(v.stock) {
		// A new name each time, since these check-ins would be spread over several days' quotas.
		tokens, err := persist(func() ([]*devicev1.Token, error) { return conn.Tokens(ctx, v.enrol(), day, n, n+wire.SpareTokens) })
		if err != nil {
			return err
		}
		v.stock = append(v.stock, tokens...)
	}
	return nil
}

// deliver sends a batch until no report is left to retry. The released totals show whether all were counted.
func deliver(ctx context.Context, conn *wire.Conn, batch *devicev1.UploadRequest) error {
	for ; ; time.Sleep(pause) {
		receipts, err := persist(func() ([]devicev1.Receipt, error) { return conn.Upload(ctx, batch) })
		if !slices.Contains(receipts, devicev1.Receipt_RECEIPT_RETRY) {
			return err
		}
	}
}

// persist makes a call until the server is available or the call's context ends. On a crowded machine, a handshake can time out.
func persist[T any](call func() (T, error)) (T, error) {
	for ; ; time.Sleep(pause) {
		if res, err := call(); err == nil || connect.CodeOf(err) != connect.CodeUnavailable {
			return res, err
		}
	}
}
