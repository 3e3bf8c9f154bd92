package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// patience is how long an upload or a check-in may take, and pause is the wait before a retry.
const patience, pause = 2 * time.Minute, 100 * time.Millisecond

var errRetry = errors.New("the server kept asking for a retry")

// send returns how long it took to have every report of an upload acknowledged.
func (w *workload) send(ctx context.Context, client *http.Client, body []byte, retries *atomic.Int64) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for started := time.Now(); ; time.Sleep(pause) {
		if err := w.post(ctx, client, body); !errors.Is(err, errRetry) || time.Since(started) > patience/2 {
			return time.Since(started), err
		}
		retries.Add(1)
	}
}

// post speaks Connect by hand, to leave as much of the machine as it can to the server.
func (w *workload) post(ctx context.Context, client *http.Client, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.device.Address+devicev1.DeviceServiceUploadProcedure, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/proto")
	res, err := client.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	answer, err := io.ReadAll(res.Body)
	var decoded devicev1.UploadResponse
	switch {
	case err != nil:
		return err
	case res.StatusCode == http.StatusServiceUnavailable || res.StatusCode == http.StatusTooManyRequests:
		return errRetry
	case res.StatusCode != http.StatusOK || proto.Unmarshal(answer, &decoded) != nil:
		return fmt.Errorf("an upload was refused: %s: %.200s", res.Status, answer)
	}
	for _, receipt := range decoded.GetReceipts() {
		if receipt == devicev1.Receipt_RECEIPT_RETRY {
			return errRetry
		} else if receipt != devicev1.Receipt_RECEIPT_ACCEPTED && receipt != devicev1.Receipt_RECEIPT_DUPLICATE {
			return fmt.Errorf("a report got the receipt %v", receipt)
		}
	}
	return nil
}

func (w *workload) upload(ctx context.Context, f *Figures) error {
	each := len(w.uploads[0])
	latencies := make([]time.Duration, w.devices*each)
	var retries atomic.Int64
	started := time.Now()
	cpu, err := w.meter(ctx, "uploading", w.Connections, w.devices, func(ctx context.Context, d int) (err error) {
		client := w.http
		if w.NewConnections {
			client = w.newClient(1)
			defer client.CloseIdleConnections()
		}
		for i := 0; i < each && err == nil; i++ {
			latencies[d*each+i], err = w.send(ctx, client, w.uploads[d][i], &retries)
		}
		return err
	})
	if err != nil {
		return err
	}
	f.Seconds, f.Retries, f.CPUPerReport = time.Since(started).Seconds(), retries.Load(), micros(cpu, f.Reports)
	f.ReportsPerSecond, w.uploads = float64(f.Reports)/f.Seconds, nil
	slices.Sort(latencies)
	at := func(rank float64) float64 { return millis(latencies[int(rank*float64(len(latencies)-1))]) }
	f.Latency = Percentiles{P50: at(0.5), P90: at(0.9), P99: at(0.99), Max: at(1)}
	_, f.MemoryBytes, err = w.usage(ctx)
	return err
}

// release closes the queries while another goes on taking uploads, and checks their totals.
func (w *workload) release(ctx context.Context, f *Figures) error {
	closed, started := make(chan struct{}), time.Now()
	var bystander errgroup.Group
	bystander.Go(func() error {
		for _, body := range w.spare {
			took, err := w.send(ctx, w.http, body, new(atomic.Int64))
			if err != nil {
				return err
			}
			f.LongestWaitMillis, f.UploadsDuringRelease = max(f.LongestWaitMillis, millis(took)), f.UploadsDuringRelease+1
			select {
			case <-closed:
				return nil
			case <-time.After(100 * time.Millisecond):
			}
		}
		return nil
	})
	err := w.closeQueries(ctx)
	f.ReleaseSeconds = time.Since(started).Seconds()
	close(closed)
	if err = errors.Join(err, bystander.Wait()); err != nil {
		return err
	}
	f.ReleasedKeys, err = w.checkResults(ctx)
	return err
}
