package fleet

import (
	"context"
	cryptorand "crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"
	"golang.org/x/sync/errgroup"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	// connections is enough uploads at once for the server to share its syncs to disk.
	connections = 64
	callTimeout = 30 * time.Second
)

// Summary is what a fleet's check-in came to.
type Summary struct {
	// Queries is how many runs the devices were offered.
	Queries int
	// Receipts counts the reports by their final receipt.
	Receipts map[devicev1.Receipt]int
	Gaps     Gaps
	// Warnings tell of the columns that the queries read.
	Warnings []string
}

// Acknowledged returns how many reports the server acknowledged, and how many there were.
func (s Summary) Acknowledged() (acknowledged, all int) {
	for _, n := range s.Receipts {
		all += n
	}
	return s.Receipts[devicev1.Receipt_RECEIPT_ACCEPTED] + s.Receipts[devicev1.Receipt_RECEIPT_DUPLICATE], all
}

// A session is the state that a fleet's connections share.
type session struct {
	server              device.Server
	route               wire.Route
	verifier            *verifier.Verifier
	patience            time.Duration
	anonymous, enrolled *wire.Conn
	tokens              *token.Client
	runners             chan *Runner

	mu      sync.Mutex
	tasks   map[plan.RunID]*respond.Task
	summary Summary
}

// CheckIn checks each device in once, and calls done after each. It keeps trying
// a server that is away, until one call has failed for as long as patience.
func (f *Fleet) CheckIn(ctx context.Context, server device.Server, patience time.Duration, done func()) (Summary, error) {
	if server.Publisher != nil {
		return Summary{}, hint.With(errors.New("the device.json pins a publisher, and virtual devices follow no statements"),
			"use the device.json in the server's --dir, which has the day's keys; `pawpaw device init` takes the app's")
	}
	tokens, err := token.NewClient(server.IssuerKey)
	route := wire.Route{Addresses: []string{server.Address}}
	if server.Relay != nil {
		route = wire.Route{Relays: []string{server.Relay.Address}, GatewayKey: server.Relay.GatewayKey}
	}
	if err = errors.Join(err, route.Check(), server.Trust.Check()); err != nil {
		return Summary{}, err
	}
	var traffic atomic.Int64
	anonymous, enrolled := wire.Dial(route, rpc.NewHTTPClient(connections), &traffic), wire.Dial(route, rpc.NewHTTPClient(connections), &traffic)
	defer anonymous.Close()
	defer enrolled.Close()
	s := &session{
		server: server, route: route, verifier: verifier.New(server.Trust, time.Now), patience: patience, tokens: tokens,
		anonymous: anonymous, enrolled: enrolled,
		runners: make(chan *Runner, runtime.GOMAXPROCS(0)),
		tasks:   map[plan.RunID]*respond.Task{},
		summary: Summary{Receipts: map[devicev1.Receipt]int{}},
	}
	for range cap(s.runners) {
		s.runners <- f.NewRunner()
	}

	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(connections, f.Devices/token.MaxPerRequest+1) {
		group.Go(func() error {
			c := &caller{session: s}
			for d := int(next.Add(1)) - 1; d < f.Devices; d = int(next.Add(1)) - 1 {
				if err := c.checkIn(ctx, d); err != nil {
					return err
				}
				done()
			}
			return nil
		})
	}
	err = group.Wait()
	for range cap(s.runners) {
		r := <-s.runners
		s.summary.Gaps.Add(r.Gaps)
		r.Close()
	}
	s.summary.Queries, s.summary.Warnings = len(s.tasks), f.readingWarnings()
	return s.summary, err
}

// verify checks each plan once for the whole fleet.
func (s *session) verify(run *devicev1.Run) (*respond.Task, error) {
	id := plan.RunID(sha256.Sum256(run.GetPlan()))
	s.mu.Lock()
	defer s.mu.Unlock()
	if task, ok := s.tasks[id]; ok {
		return task, nil
	}
	codec, err := metric.Open(run.GetPlan())
	if err != nil {
		return nil, err
	}
	task, err := respond.Verify(s.verifier, codec, run.GetKeys())
	if err != nil {
		return nil, hint.With(fmt.Errorf("the enclave of query %q is not trusted: %w", codec.Recipe.GetName(), err), "use the device.json that this server wrote")
	}
	s.tasks[id] = task
	return task, nil
}

// A caller checks in one device after another.
type caller struct {
	*session
	today uint32
	stock []*devicev1.Token
}

func (c *caller) checkIn(ctx context.Context, d int) error {
	var list *devicev1.ListRunsResponse
	err := c.retry(ctx, func(ctx context.Context) (err error) {
		list, err = c.anonymous.List(ctx, c.verifier.Suite(), rpc.MaxRunListBytes)
		return err
	})
	if err != nil {
		return err
	}
	c.today = token.Day(time.UnixMilli(list.GetNow()))
	var reports []*devicev1.Report
	for _, run := range list.GetRuns() {
		report, err := c.answer(ctx, d, run)
		if err != nil {
			return err
		} else if report != nil {
			reports = append(reports, report)
		}
	}
	for _, batch := range wire.Batches(reports, wire.DefaultBatchSize, func(r *devicev1.Report) int { return len(r.GetSealed()) }) {
		if err := c.upload(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// answer returns nil if the device takes no part.
func (c *caller) answer(ctx context.Context, d int, run *devicev1.Run) (*devicev1.Report, error) {
	task, err := c.verify(run)
	if err != nil {
		return nil, err
	}
	runner := <-c.runners
	defer func() { c.runners <- runner }()
	a, tookPart, err := runner.Answer(ctx, d, task)
	if !tookPart {
		return nil, err
	}
	return &devicev1.Report{RunId: task.Plan.ID[:], Sealed: a.Sealed}, err
}

var errLater = connect.NewError(connect.CodeUnavailable, "the server asked for a report to be sent again")

// upload sends the same bytes until every report has a final receipt.
func (c *caller) upload(ctx context.Context, reports []*devicev1.Report) error {
	if err := c.retry(ctx, c.restock); err != nil {
		return err
	}
	req := &devicev1.UploadRequest{Reports: reports, Token: c.stock[0]}
	c.stock = c.stock[1:]
	settled := make([]bool, len(reports))
	err := c.retry(ctx, func(ctx context.Context) error {
		receipts, err := c.anonymous.Upload(ctx, req)
		c.mu.Lock()
		defer c.mu.Unlock()
		for i, receipt := range receipts {
			switch {
			case settled[i]:
			case receipt == devicev1.Receipt_RECEIPT_RETRY:
				err = errLater
			default:
				settled[i] = true
				c.summary.Receipts[receipt]++
			}
		}
		return err
	})
	if half := len(reports) / 2; half > 0 && errors.Is(err, wire.ErrTooLarge) {
		return errors.Join(c.upload(ctx, reports[:half]), c.upload(ctx, reports[half:]))
	}
	return err
}

// restock draws tokens for many devices at once, each time as a new installation.
func (c *caller) restock(ctx context.Context) (err error) {
	if len(c.stock) == 0 {
		as := wire.Enrolment{Issuer: c.tokens, Bearer: c.server.Credential, Installation: []byte(cryptorand.Text())}
		c.stock, err = c.enrolled.Tokens(ctx, as, c.today, 1, token.MaxPerRequest)
	}
	return err
}

func (s *session) retry(ctx context.Context, call func(context.Context) error) error {
	started := time.Now()
	for wait := 20 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		attempt, cancel := context.WithTimeout(ctx, callTimeout)
		attempt, info := connect.NewClientContext(attempt)
		err := call(attempt)
		cancel()
		switch {
		case err == nil || ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, wire.ErrTooLarge):
			return hint.With(fmt.Errorf("%s: %w", s.route, err), "raise the proxy's limit on a request's body, or ask for a smaller report")
		case errors.Is(err, token.ErrWrongKey) || !retry.Temporary(err):
			return hint.With(fmt.Errorf("%s: %w", s.route, err), "use the device.json that this server wrote")
		case time.Since(started) > s.patience:
			return hint.With(fmt.Errorf("gave up on %s after %s: %w", s.route, s.patience, err), "check that `pawpaw serve` is running, and its relay if it has one, or raise --wait")
		}
		select {
		case <-time.After(max(wait/2, retry.AskedDelay(info)) + rand.N(wait)):
		case <-ctx.Done():
		}
	}
}
