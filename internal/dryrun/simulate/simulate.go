// Package simulate runs a query over virtual devices and a private enclave, by
// the real path, and sets the result beside the exact answer.
package simulate

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connectinprocess"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A worker hands its reports to the enclave when it has this many, or this many bytes.
const batchReports, batchBytes = 256, 1 << 20

// A Simulation is a compiled query and the fleet that is to answer it.
type Simulation struct {
	// Runs has one codec for each window.
	Runs []*metric.Codec
	// Warnings are for the user. Run adds to them.
	Warnings []string
	// MaxRows, if it is set, bounds the rows that the SQL returns in all, and those of the result.
	MaxRows int64

	query  *query.Query
	fleet  *fleet.Fleet
	repeat bool
	view   metric.View
}

// New compiles a query against a fleet's tables. Of a repeating query it takes the newest maxWindows windows.
func New(q *query.Query, f *fleet.Fleet, view metric.View, maxWindows int) (*Simulation, error) {
	codec, warnings, err := f.Compile(q)
	if err != nil {
		return nil, err
	}
	reader, err := result.NewReader(codec, view, q.Schedule.Repeat, q.Schedule.TimeZone)
	if err != nil {
		return nil, err
	}
	s := &Simulation{Warnings: warnings, query: q, fleet: f, repeat: q.Schedule.Repeat, view: view}
	for _, attribute := range f.Unknowable(codec.Recipe.GetEligibility()) {
		s.warn("no file has a column %q, so every device counts as eligible by it", attribute)
	}
	if q.Schedule.Window == 0 {
		s.Runs = []*metric.Codec{codec}
		return s, nil
	}
	return s, s.addWindows(codec, reader, q.Schedule, maxWindows)
}

func (s *Simulation) warn(format string, args ...any) {
	s.Warnings = append(s.Warnings, fmt.Sprintf(format, args...))
}

// Outcome is a simulation's result, and what no real run could tell.
type Outcome struct {
	// Result has Bias as its first warning, and then those of the query.
	Result *analystv1.Result
	// Bias is set if much was dropped or clamped.
	Bias   *analystv1.Warning
	Losses metric.Losses
	Gaps   fleet.Gaps
	// Truth lacks the rows of any device whose SQL failed.
	Truth *Truth

	// whole is the result before any limit on its rows.
	whole *analystv1.Result
}

// Accuracy returns how far the result is from the exact answer. It is nil if the
// result is a CDF, or if some SQL failed, so that the exact answer is not known. It covers any rows past the limit too.
func (o *Outcome) Accuracy() *Accuracy {
	if o.Gaps.Failed() > 0 {
		return nil
	}
	return o.Truth.Compare(o.whole)
}

// Run makes the last release of each window. It calls done after each device of each.
func (s *Simulation) Run(ctx context.Context, done func()) (*Outcome, error) {
	e, err := enclave.NewEphemeral()
	if err != nil {
		return nil, err
	}
	unlimited, zone := s.view, s.query.Schedule.TimeZone
	unlimited.Limit = 0
	reader, err := result.NewReader(s.Runs[0], unlimited, s.repeat, zone)
	if err != nil {
		return nil, err
	}
	r := &runner{
		Simulation: s, reader: reader, done: done, cuts: newCuts(s.Runs[0]),
		enclave: enclavev1.NewEnclaveServiceClient(connect.NewClient(connectinprocess.New(e.Server()))),
		outcome: &Outcome{Truth: NewTruth(s.Runs[0], s.view)},
	}
	r.outcome.Truth.zone = zone
	var tooFew error
	var newest result.Released
	for _, codec := range s.Runs {
		histogram, err := r.release(ctx, codec)
		if err == nil {
			newest, err = result.Released{Codec: codec, Histogram: histogram}, reader.Add(codec, histogram)
		}
		if errors.Is(err, errTooFew) {
			if tooFew = err; s.repeat {
				s.warn("the window of %s: %v", result.WindowKey(codec, zone), err)
			}
		} else if err != nil {
			return nil, err
		}
		if err := r.checkSize(); err != nil {
			return nil, err
		}
	}
	s.Warnings = append(s.Warnings, r.outcome.Gaps.Warnings(s.fleet.Devices)...)
	if reader.Releases() == 0 {
		return nil, hint.With(tooFew, "lower minReports, or simulate more devices")
	}
	o := r.outcome
	if o.Result, err = reader.Result(); err != nil {
		return nil, err
	}
	if err := r.addProfile(ctx, newest); err != nil {
		return nil, err
	}
	o.whole = &analystv1.Result{Dimensions: o.Result.GetDimensions(), Estimates: o.Result.GetEstimates(), Comparison: o.Result.GetComparison(), Rows: o.Result.GetRows()}
	result.Limit(o.Result, s.view.Limit)
	if o.Bias = bias(s.Runs[0], o.Losses, r.cuts); o.Bias != nil {
		o.Result.Warnings = slices.Insert(o.Result.Warnings, 0, o.Bias)
	}
	tables, err := s.fleet.Schema(ctx, s.Runs[0].Recipe)
	if err != nil {
		return nil, err
	}
	doubts, err := s.query.PlanWarnings(ctx, s.Runs[0].Plan.Bytes, tables)
	o.Result.Warnings = append(o.Result.Warnings, doubts...)
	return o, err
}

var errTooFew = errors.New("too few reports, so nothing is released")

type runner struct {
	*Simulation
	enclave enclavev1.EnclaveServiceClient
	done    func()
	reader  *result.Reader

	mu      sync.Mutex
	outcome *Outcome
	reports uint64
	cuts    cuts
}

func (r *runner) release(ctx context.Context, codec *metric.Codec) (*planv1.Histogram, error) {
	platform, err := r.enclave.Describe(ctx, &enclavev1.DescribeRequest{})
	if err != nil {
		return nil, err
	}
	loaded, err := r.enclave.Load(ctx, &enclavev1.LoadRequest{Plan: codec.Plan.Bytes, Create: true})
	if err != nil {
		return nil, err
	}
	task, err := respond.Verify(verifier.New(simulated.Policy(platform), time.Now), codec, loaded.GetKeys())
	if err != nil {
		return nil, err
	}

	r.reports = 0
	group, working := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() error { return r.collect(working, task, loaded.GetSession(), &next) })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	if least := uint64(codec.Plan.Privacy.GetMinReports()); r.reports < least {
		return nil, fmt.Errorf("%w: %d of the %d that the query needs", errTooFew, r.reports, least)
	}

	sealed, err := r.enclave.SealRelease(ctx, &enclavev1.SealReleaseRequest{Session: loaded.GetSession(), Last: true})
	if err != nil {
		return nil, err
	}
	opened, err := r.enclave.OpenRelease(ctx, &enclavev1.OpenReleaseRequest{Sealed: sealed.GetSealed()})
	if err != nil {
		return nil, err
	}
	var release planv1.Histogram
	return &release, proto.Unmarshal(opened.GetHistogram(), &release)
}

// collect plays devices until none is left.
func (r *runner) collect(ctx context.Context, task *respond.Task, session []byte, next *atomic.Int64) error {
	devices := r.fleet.NewRunner()
	defer devices.Close()
	seen := watch(devices)
	batch, size := &enclavev1.IngestRequest{Session: session}, 0
	for more := true; more; {
		d := int(next.Add(1)) - 1
		if more = d < r.fleet.Devices; more {
			a, tookPart, err := devices.Answer(ctx, d, task)
			if err != nil {
				return err
			}
			rows, err := seen(a)
			if err != nil {
				return err
			}
			if r.done(); tookPart {
				batch.Reports, size = append(batch.Reports, a.Sealed), size+len(a.Sealed)
				r.record(task, d, a, rows)
				if err := r.checkSize(); err != nil {
					return err
				}
			}
		}
		if !more || len(batch.Reports) == batchReports || size > batchBytes {
			if _, err := r.enclave.Ingest(ctx, batch); err != nil {
				return err
			}
			batch.Reports, size = nil, 0
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.outcome.Gaps.Add(devices.Gaps)
	return nil
}

func (r *runner) checkSize() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.MaxRows > 0 && max(r.outcome.Losses.Rows, int64(r.reader.Rows())) > r.MaxRows {
		return r.tooManyRows()
	}
	return nil
}

func (r *runner) record(task *respond.Task, device int, a respond.Answer, rows [][]value.Value) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reports++; task.IsProfile() {
		return
	}
	r.outcome.Losses.Add(a.Losses)
	r.cuts.add(rows)
	r.outcome.Truth.AddDevice(task.Codec, r.repeat, device, rows)
}
