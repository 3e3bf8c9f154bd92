// Package coordinator decides when runs start and close, and which aggregator
// counts each shard. It writes its decisions to the store, where the others find them.
package coordinator

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/metrics"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// Config needs all of its fields.
type Config struct {
	Node  string
	Store *store.Store
	// Lease is how long a coordinator may be silent before a standby takes over.
	Lease   time.Duration
	Now     func() time.Time
	Log     *slog.Logger
	Metrics *metrics.Metrics
}

// Coordinator expects Tick from one goroutine at a time.
type Coordinator struct {
	Config
	// term is zero on standby.
	term    store.Term
	renewed time.Time
	// leading is for Tend, which has a goroutine of its own.
	leading atomic.Bool
	// suspected has when each aggregator was first seen lapsed, while another could take its shards.
	suspected map[string]time.Time
	balanced  time.Time
	// These are by Now. The other times are by the machine's clock, as leases are real time.
	swept, charted time.Time
	expiry         expiry
}

// New returns a coordinator, on standby.
func New(config Config) *Coordinator { return &Coordinator{Config: config} }

// Submit stores a compiled query, its profile and their first runs, as store.AddQuery does. Any node may call it.
func Submit(ctx context.Context, s *store.Store, now time.Time, parsed *query.Query, codec *metric.Codec, source []byte, others int) error {
	q := store.Query{
		Name: parsed.Name, Serial: rand.Text(), Plan: codec.Plan.Bytes, Table: parsed.Table,
		Submitted: now.Truncate(time.Millisecond), Schedule: parsed.Schedule,
	}
	run, err := newRun(ctx, s, q, codec, q.Submitted)
	if err != nil {
		return err
	}
	if q.Alerts, err = proto.Marshal(&analystv1.Alerts{Alerts: parsed.Alerts}); err != nil {
		return err
	}
	profiles, err := newProfiles(ctx, s, parsed, q, run.WindowEnd)
	if err != nil {
		return err
	}
	return s.AddQuery(ctx, q, source, run, outputColumns(codec, q.Schedule.Repeat), others, profiles...)
}

// newProfiles returns a query's profile, if it has one. It keeps to the same schedule, so its runs have the same windows.
func newProfiles(ctx context.Context, s *store.Store, parsed *query.Query, q store.Query, end time.Time) ([]store.NewProfile, error) {
	compiled, err := parsed.ProfilePlan(q.Plan)
	if compiled == nil {
		return nil, err
	}
	codec, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	q.Name, q.Plan, q.Table, q.Alerts = codec.Recipe.GetName(), compiled, "", nil
	run, err := newRun(ctx, s, q, codec, end)
	return []store.NewProfile{{Query: q, Run: run}}, err
}

// newRun returns the run of the newest window that is complete at a time.
func newRun(ctx context.Context, s *store.Store, q store.Query, codec *metric.Codec, at time.Time) (run store.NewRun, err error) {
	start, end := q.Schedule.NewestWindow(at)
	run.Query, run.Serial, run.Shards, run.Mechanism = q.Name, q.Serial, q.Schedule.Shards, codec.Plan.Mechanism()
	if q.Schedule.Window > 0 {
		run.WindowStart, run.WindowEnd = start, end
		if codec, err = codec.ForWindow(run.WindowStart, run.WindowEnd); err != nil {
			return run, err
		}
	}
	if old, err := s.HasOldApps(ctx); err != nil {
		return run, err
	} else if old {
		run.KeptThreshold = result.ThresholdToKeep(codec)
	}
	if run.Plan, err = result.WithThreshold(codec.Plan, run.KeptThreshold); err != nil {
		return run, err
	}
	opens := q.Submitted
	if end.After(opens) {
		opens = end
	}
	if q.Schedule.CollectFor > 0 {
		run.Closes = opens.Add(q.Schedule.CollectFor)
	}
	if q.Schedule.ReleaseEvery > 0 {
		run.NextRelease = opens.Add(q.Schedule.ReleaseEvery)
	}
	return run, nil
}

// Tick does whatever has come due, unless another coordinator leads.
func (c *Coordinator) Tick(ctx context.Context) error {
	if err := c.lead(ctx); err != nil || c.term == 0 {
		return err
	}
	now := c.Now()
	due, err := c.Store.DueQueries(ctx, now)
	for _, q := range due {
		if failure := c.startRuns(ctx, q, now); failure != nil {
			err = errors.Join(err, fmt.Errorf("starting a run of %s: %w", q.Name, failure))
		}
	}
	err = errors.Join(err, c.Store.CloseDueRuns(ctx, now), c.place(ctx, now))
	_, unsettled := c.Store.SettleRuns(ctx, now)
	return errors.Join(err, unsettled, c.sweep(ctx, now), c.expire(ctx, now), c.chart(ctx, now))
}

// Tend looks after the journal databases. It is no part of Tick, which a slow one must not hold up.
func (c *Coordinator) Tend(ctx context.Context) error {
	if !c.leading.Load() {
		return nil
	}
	return c.Store.TendJournals(ctx, c.Now())
}

func (c *Coordinator) lead(ctx context.Context) error {
	if time.Since(c.renewed) < c.Lease/4 {
		return nil
	}
	term, err := c.Store.Lead(ctx, c.Node, c.Lease)
	if err != nil {
		return err
	}
	if term != c.term && c.Store.Shared() {
		c.Log.Info("the coordinator's state has changed", "leading", term != 0)
	}
	c.term, c.renewed = term, time.Now()
	c.leading.Store(term != 0)
	c.Metrics.Leading.Set(float64(min(term, 1)))
	return nil
}

// startRuns starts each window that has ended, other than those whose time for
// collecting passed while the server was away.
func (c *Coordinator) startRuns(ctx context.Context, q store.Query, now time.Time) error {
	codec, err := metric.Open(q.Plan)
	if err != nil {
		return err
	}
	// Another node may have taken a zone that is newer than this one's data.
	if _, err := window.LoadZone(q.Schedule.TimeZone); err != nil {
		return err
	}
	grid := window.NewGrid(q.Schedule.Window, q.Schedule.TimeZone)
	oldest := now.Add(-q.Schedule.CollectFor)
	if q.Submitted.After(oldest) {
		oldest = q.Submitted
	}
	for end := grid.EndAfter(oldest); !end.After(now); end = grid.EndAfter(end) {
		run, err := newRun(ctx, c.Store, q, codec, end)
		if err != nil {
			return err
		}
		if err := c.Store.AddRun(ctx, run); err != nil {
			return err
		}
	}
	return nil
}

// sweep deletes what is no longer needed, a little at each tick until it is done.
func (c *Coordinator) sweep(ctx context.Context, now time.Time) error {
	const every = 10 * time.Minute
	if now.Sub(c.swept).Abs() < every {
		return nil
	}
	var tokensDone bool
	trusted, tokensErr := c.Store.TrustedTime(ctx, now)
	if tokensErr == nil {
		tokensDone, tokensErr = c.Store.ForgetTokens(ctx, trusted)
	}
	idsDone, idsErr := c.Store.ForgetIDs(ctx)
	err := errors.Join(tokensErr, idsErr, c.Store.ForgetNodes(ctx, every))
	if err != nil || tokensDone && idsDone {
		c.swept = now
	}
	return err
}

// chart notes how many reports the queries have, so that no upload has to.
func (c *Coordinator) chart(ctx context.Context, now time.Time) error {
	if now.Sub(c.charted).Abs() < time.Second {
		return nil
	}
	c.charted = now
	return c.Store.RecordProgress(ctx, now)
}
