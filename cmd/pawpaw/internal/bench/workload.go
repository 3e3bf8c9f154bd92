package bench

import (
	"context"
	"crypto/rand"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	treeLeaves = 4096
	// bystanders is how many uploads are kept for the time of the release.
	bystanders = 320
)

// A workload is every upload, ready to send.
type workload struct {
	*server
	Options
	devices, keysPerDevice int
	suite                  report.Suite
	issuer                 *token.Client
	// tasks has the queries, and then the one that goes on during the release.
	tasks []*respond.Task
	// uploads has each device's request bodies, and spare has those of the bystanders.
	uploads [][][]byte
	spare   [][]byte
}

func (w *workload) buckets() int {
	if w.Shape == Tree {
		return treeLeaves
	}
	return w.Buckets
}

// key is the ith of a device's keys. Together the devices cover every bucket evenly.
func (w *workload) key(device, i int) int { return (device*w.keysPerDevice + i) % w.buckets() }

func (w *workload) queryFile() string {
	body := map[string]string{
		Declared: fmt.Sprintf("dimensionCols: k, domain: {k: {from: 0, to: %d}}", w.Buckets-1),
		Open:     "dimensionCols: k, maxKeyBytes: 32",
		Tree:     fmt.Sprintf("metricCols: {quantile: k}, bounds: {k: [0, %d]}", treeLeaves),
		Mean:     "dimensionCols: k, metricCols: {mean: x}, bounds: {x: [0, 100]}",
	}[w.Shape]
	columns, privacy := "k", "centralDP: {epsilon: 1}"
	if w.Shape == Mean {
		columns = "k, k % 100 AS x"
	}
	if w.NoDP {
		privacy = "noDP: {}"
	}
	return fmt.Sprintf("query: {onDeviceQuery: 'SELECT %s FROM t', maxKeysPerDevice: %d, %s}\nprivacy: {%s}", columns, w.keysPerDevice, body, privacy)
}

// inParallel calls f for each number below n.
func inParallel(ctx context.Context, workers, n int, f func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(workers, n) {
		group.Go(func() (err error) {
			for i := int(next.Add(1)) - 1; i < n && err == nil && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				err = f(ctx, i)
			}
			if err == nil {
				err = ctx.Err()
			}
			return err
		})
	}
	return group.Wait()
}

// meter returns the server's CPU time over a phase of n steps.
func (w *workload) meter(ctx context.Context, label string, workers, n int, f func(context.Context, int) error) (time.Duration, error) {
	bar := progress.Start(w.Progress, label, int64(n))
	defer bar.Finish()
	before, _, err := w.usage(ctx)
	if err == nil {
		err = inParallel(ctx, workers, n, func(ctx context.Context, i int) error { defer bar.Add(1); return f(ctx, i) })
	}
	if err != nil {
		return 0, err
	}
	after, _, err := w.usage(ctx)
	return after - before, err
}

// newWorkload submits the queries that some devices will answer.
func newWorkload(ctx context.Context, s *server, o Options, devices, keysPerDevice int) (*workload, error) {
	w := &workload{server: s, Options: o, devices: devices, keysPerDevice: keysPerDevice}
	if err := w.submit(ctx); err != nil {
		return nil, err
	}
	if reports, size := devices*w.Queries, w.tasks[0].ReportSize; reports*size > maxSealedBytes {
		return nil, fmt.Errorf("%d reports of %d bytes are too many to seal beforehand; lower --reports or --check-ins", reports, size)
	}
	return w, nil
}

// prepare does all that comes before the uploads.
func prepare(ctx context.Context, s *server, f *Figures) (*workload, error) {
	devices, keys := (f.Reports+f.Queries-1)/f.Queries, 1
	if f.Shape == Open {
		keys = (f.Buckets + devices - 1) / devices
	}
	w, err := newWorkload(ctx, s, f.Options, devices, keys)
	if err != nil {
		return nil, err
	}
	f.Reports, f.ReportBytes = devices*w.Queries, w.tasks[0].ReportSize
	if f.CPUPerList, err = w.meterLists(ctx, "listing", w.warm); err != nil {
		return nil, err
	}
	batches := slices.Collect(slices.Chunk(w.tasks[:w.Queries], w.Batch))
	tokens, err := w.fetchTokens(ctx, w.devices*len(batches)+bystanders, f)
	if err != nil {
		return nil, err
	}
	w.uploads, w.spare = make([][][]byte, w.devices), make([][]byte, bystanders)
	_, err = w.meter(ctx, "sealing", runtime.GOMAXPROCS(0), w.devices+bystanders, func(_ context.Context, d int) (err error) {
		if i := d - w.devices; i >= 0 {
			w.spare[i], err = w.body(d, w.tasks[w.Queries:], tokens[len(tokens)-1-i])
			return err
		}
		w.uploads[d] = make([][]byte, len(batches))
		for i := 0; i < len(batches) && err == nil; i++ {
			w.uploads[d][i], err = w.body(d, batches[i], tokens[d*len(batches)+i])
		}
		return err
	})
	return w, err
}

func (w *workload) submit(ctx context.Context) error {
	_, err := w.analyst.ApplySchema(ctx, &analystv1.ApplySchemaRequest{File: &analystv1.File{Content: []byte("CREATE TABLE t (k INTEGER);")}})
	for q := 0; q <= w.Queries && err == nil; q++ {
		_, err = w.analyst.SubmitQuery(ctx, &analystv1.SubmitQueryRequest{File: &analystv1.File{Name: fmt.Sprintf("q%04d", q), Content: []byte(w.queryFile())}})
	}
	if err != nil {
		return err
	}
	if w.issuer, err = token.NewClient(w.device.IssuerKey); err != nil {
		return err
	}
	w.device.Trust.PostQuantum = w.Hybrid
	trusted := verifier.New(w.device.Trust, time.Now)
	w.suite = trusted.Suite()
	// The SDK reads fewer runs than there can be here.
	listed, err := devicev1.NewDeviceServiceClient(rpc.NewClient(w.http, w.device.Address, "", rpc.MaxRunListBytes)).
		ListRuns(ctx, &devicev1.ListRunsRequest{Suite: uint32(w.suite)})
	if err == nil {
		err = runlist.Unpack(listed)
	}
	if err != nil {
		return err
	}
	for _, run := range listed.GetRuns() {
		codec, err := metric.Open(run.GetPlan())
		if err != nil {
			return err
		}
		task, err := respond.Verify(trusted, codec, run.GetKeys())
		if err != nil {
			return err
		}
		w.tasks = append(w.tasks, task)
	}
	return nil
}

// warm returns a way over the connections that are kept open.
func (w *workload) warm() *wire.Conn { return wire.Dial(w.route(), w.http, new(atomic.Int64)) }

func (w *workload) route() wire.Route { return wire.Route{Addresses: []string{w.device.Address}} }

// enrol returns a new installation.
func (w *workload) enrol() wire.Enrolment {
	return wire.Enrolment{Issuer: w.issuer, Bearer: w.device.Credential, Installation: []byte(rand.Text())}
}

func (w *workload) fetchTokens(ctx context.Context, n int, f *Figures) ([]*devicev1.Token, error) {
	const each = token.MaxPerRequest
	tokens := make([]*devicev1.Token, (n+each-1)/each*each)
	cpu, err := w.meter(ctx, "getting tokens", 2*runtime.GOMAXPROCS(0), len(tokens)/each, func(ctx context.Context, i int) error {
		fetched, err := w.warm().Tokens(ctx, w.enrol(), token.Day(time.Now()), each, each)
		copy(tokens[i*each:], fetched)
		return err
	})
	f.CPUPerToken = micros(cpu, len(tokens))
	return tokens, err
}

// body is an upload of one device's answers to some queries.
func (w *workload) body(device int, tasks []*respond.Task, t *devicev1.Token) ([]byte, error) {
	reports, err := w.seal(device, tasks)
	if err != nil {
		return nil, err
	}
	return proto.Marshal(&devicev1.UploadRequest{Token: t, Reports: reports})
}

func (w *workload) seal(device int, tasks []*respond.Task) (reports []*devicev1.Report, _ error) {
	rows := make([][]value.Value, w.keysPerDevice)
	for i := range rows {
		k := int64(w.key(device, i))
		if rows[i] = []value.Value{value.Int(k)}; w.Shape == Mean {
			rows[i] = append(rows[i], value.Int(k%100))
		}
	}
	rng := respond.NewRand()
	for _, task := range tasks {
		payload, _, err := task.Encode(rows, rng)
		if err != nil {
			return nil, err
		}
		sealed, err := task.Seal(payload)
		if err != nil {
			return nil, err
		}
		reports = append(reports, &devicev1.Report{RunId: task.Plan.ID[:], Sealed: sealed})
	}
	return reports, nil
}
