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
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	// connections is enough uploads at once for the server to share its syncs to disk.
	connections = 64
	batchSize   = 10
	callTimeout = 30 * time.Second
)

// Summary is what a fleet's check-in came to.
type Summary struct {
	// Queries is how many runs the devices were offered.
	Queries int
	// Receipts counts the reports by their final receipt.
	Receipts map[devicev1.Receipt]int
	Failures Failures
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
	server   device.Server
	verifier *verifier.Verifier
	patience time.Duration
	service  devicev1.DeviceServiceClient
	issuer   devicev1.IssuerServiceClient
	tokens   *token.Client
	runners  chan *Runner

	mu      sync.Mutex
	tasks   map[plan.RunID]*respond.Task
	summary Summary
}

// CheckIn checks each device in once, and calls done after each. It keeps trying
// a server that is away, until one call has failed for as long as patience.
func (f *Fleet) CheckIn(ctx context.Context, server device.Server, patience time.Duration, done func()) (Summary, error) {
	tokens, err := token.NewClient(server.IssuerKey)
	if err = errors.Join(err, rpc.CheckAddress(server.Address), server.Trust.Check()); err != nil {
		return Summary{}, err
	}
	anonymous, enrolled := rpc.NewHTTPClient(connections), rpc.NewHTTPClient(connections)
	defer anonymous.CloseIdleConnections()
	defer enrolled.CloseIdleConnections()
	s := &session{
		server: server, verifier: verifier.New(server.Trust, time.Now), patience: patience, tokens: tokens,
		service: devicev1.NewDeviceServiceClient(rpc.NewClient(anonymous, server.Address, "", rpc.MaxRunListBytes)),
		issuer:  devicev1.NewIssuerServiceClient(rpc.NewClient(enrolled, server.Address, server.Credential, rpc.MaxRunListBytes)),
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
		s.summary.Failures.Add(r.Failures)
		r.Close()
	}
	s.summary.Queries = len(s.tasks)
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
	var runs []*devicev1.Run
	err := c.retry(ctx, func(ctx context.Context) (err error) {
		runs, err = c.list(ctx)
		return err
	})
	if err != nil {
		return err
	}
	var batch []*devicev1.Report
	size := 0
	for i, run := range runs {
		report, err := c.answer(ctx, d, run)
		if err != nil {
			return err
		} else if report != nil {
			batch, size = append(batch, report), size+len(report.GetSealed())
		}
		if len(batch) > 0 && (i == len(runs)-1 || len(batch) == batchSize || size > rpc.MaxUploadBytes/2) {
			if err := c.upload(ctx, batch); err != nil {
				return err
			}
			batch, size = nil, 0
		}
	}
	return nil
}

func (c *caller) list(ctx context.Context) ([]*devicev1.Run, error) {
	res, err := c.service.ListRuns(ctx, &devicev1.ListRunsRequest{Suite: uint32(c.verifier.Suite())})
	if err == nil {
		c.today, err = token.Day(time.UnixMilli(res.GetNow())), runlist.Unpack(res)
	}
	return res.GetRuns(), err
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
	return c.retry(ctx, func(ctx context.Context) error {
		res, err := c.service.Upload(ctx, req)
		if err != nil {
			return err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		for i := range settled {
			switch {
			case settled[i]:
			case i >= len(res.GetReceipts()) || res.GetReceipts()[i] == devicev1.Receipt_RECEIPT_RETRY:
				err = errLater
			default:
				settled[i] = true
				c.summary.Receipts[res.GetReceipts()[i]]++
			}
		}
		return err
	})
}

// restock draws tokens for many devices at once, each time as a new installation.
func (c *caller) restock(ctx context.Context) (err error) {
	for n := token.MaxPerRequest; len(c.stock) == 0; n /= 2 {
		c.stock, err = c.tokens.Fetch(c.today, n, func(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
			req.Installation = []byte(cryptorand.Text())
			return c.issuer.IssueTokens(ctx, req)
		})
		// The server's daily quota may be less than a full request.
		if n == 1 || !rpc.OverLimit(err) {
			return err
		}
	}
	return nil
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
		case errors.Is(err, token.ErrWrongKey) || !rpc.Temporary(err):
			return hint.With(fmt.Errorf("%s: %w", s.server.Address, err), "use the device.json that this server wrote")
		case time.Since(started) > s.patience:
			return hint.With(fmt.Errorf("gave up on %s after %s: %w", s.server.Address, s.patience, err), "check that `pawpaw serve` is running, or raise --wait")
		}
		select {
		case <-time.After(max(wait/2, rpc.AskedDelay(info)) + rand.N(wait)):
		case <-ctx.Done():
		}
	}
}
