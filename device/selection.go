package device

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	// maxOutboxBytes bounds the unsent reports, in memory and on disk, whatever the quota.
	maxOutboxBytes = 16 << 20
	// answeredAttribute lists the queries that the device has answered.
	answeredAttribute = "answered"
	// leastAllowance is the least time for SQL that is worth a query's budget.
	leastAllowance = 10 * time.Millisecond
)

// A task is a run that the device will answer.
type task struct {
	*respond.Task
	entry store.Entry
	draft store.Draft
}

// A selection decides which runs to answer. It never sees a row.
type selection struct {
	*checkIn
	now        time.Time
	account    *account
	attributes eligibility.Attributes
	// These are how many more bytes of reports, queries and parts of plans fit.
	room, places int64
	parts        int
	// tooLarge is the size of the smallest report that could not be uploaded, and is still waiting.
	tooLarge int64
	// whole and exposed are empty tables, for compiling SQL.
	whole, exposed *sandbox.Sandbox
}

// selectTasks returns the runs to answer, and records why it refuses the others.
func (c *checkIn) selectTasks(ctx context.Context, runs []*devicev1.Run, backlog store.Backlog) ([]task, error) {
	started := time.Now()
	defer func() { c.cpu += time.Since(started) }()
	s := &selection{
		checkIn: c, now: c.config.Now(), attributes: eligibility.Attributes{}, parts: wire.MaxParts,
		places: int64(c.cpuLeft() / min(leastAllowance, c.config.Guardrails.SQLTime)),
		whole:  sandbox.New(c.config.tables, c.config.Guardrails.limits()), exposed: sandbox.New(c.config.exposed, c.config.Guardrails.limits()),
	}
	defer s.whole.Close()
	defer s.exposed.Close()
	s.makeRoom(backlog)
	var err error
	if s.account, err = c.readAccount(ctx, c.state, s.now); err != nil {
		return nil, err
	}
	maps.Copy(s.attributes, c.config.Attributes)
	if s.attributes[answeredAttribute], err = c.store.Ledger.AnsweredQueries(ctx); err != nil {
		return nil, err
	}

	var tasks []task
	var refusals []store.Entry
	chosen := map[string]bool{}
	for _, run := range runs {
		codec, parts, refusal := s.open(run.GetPlan())
		t := task{entry: c.describe(run.GetPlan(), codec)}
		standing, err := c.store.Ledger.Standing(ctx, t.entry.Key)
		if err != nil {
			return nil, err
		} else if standing == store.Final || chosen[t.entry.Key] {
			continue
		}
		days := s.account.retained
		if refusal == nil {
			t.draft = store.Draft{Key: t.entry.Key, Plan: run.GetPlan(), Terms: store.Terms{Reach: s.reach(codec)}}
			days = t.draft.Reach.Days
			if t.entry.Final = standing == store.Doubted || s.state.Lost && (len(days) == 0 || s.account.lost(days)); t.entry.Final {
				refusal = errors.New("it may have been answered before the store was repaired")
			} else {
				refusal = s.admit(ctx, &t, codec, run)
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		t.entry.EpsilonLeft = s.account.left(days).Epsilon
		c.touch(t.entry.Key)
		if refusal != nil {
			t.entry.Status, t.entry.Reason = store.Refused, clip(refusal.Error(), 300)
			refusals = append(refusals, t.entry)
			continue
		}
		t.entry.Platform, t.entry.SQL = t.Platform, clip(codec.Recipe.GetSql(), 4000)
		s.parts -= parts
		tasks, chosen[t.entry.Key] = append(tasks, t), true
	}
	return tasks, c.store.Ledger.Refuse(ctx, refusals)
}

// makeRoom sets aside what waits to be sent. A batch that has been refused takes none of the day's bytes from the others.
func (s *selection) makeRoom(backlog store.Backlog) {
	today, outbox := s.bytesLeft(), int64(maxOutboxBytes)
	s.tooLarge = math.MaxInt64
	for _, b := range backlog.Batches {
		if outbox -= b.Bytes; b.Fault == store.Passing {
			today -= b.Bytes
		} else if b.Fault == store.TooLarge && b.Reports == 1 {
			s.tooLarge = min(s.tooLarge, b.Bytes)
		}
	}
	s.room = min(today, outbox)
}

func (s *selection) reach(codec *metric.Codec) budget.Reach {
	var window *budget.Span
	if w := codec.Recipe.GetWindow(); w != nil {
		window = &budget.Span{Start: w.GetStart(), End: w.GetEnd()}
	}
	return s.state.Calendar.Reach(window, s.now.UnixMilli(), s.config.longestRetention)
}

// admit verifies a run and charges for it, or returns why the device refuses it.
func (s *selection) admit(ctx context.Context, t *task, codec *metric.Codec, run *devicev1.Run) (err error) {
	if t.Task, err = respond.Verify(s.terms.verifier, codec, run.GetKeys()); err != nil {
		return fmt.Errorf("the enclave is not trusted: %w", err)
	}
	if err := s.config.Guardrails.allow(t.Task); err != nil {
		return err
	}
	if attribute, unmet := eligibility.Unmet(t.Recipe.GetEligibility(), s.attributes); unmet {
		return fmt.Errorf("the device is not eligible by its %.60s", attribute)
	}
	size := int64(t.ReportSize)
	switch {
	case s.coin(t.entry.Key) >= t.Recipe.GetSampleRate():
		return errors.New("the device is not in the query's sample")
	case size > s.room || s.places <= 0:
		return errors.New("it does not fit in the day's quota of bytes or CPU time")
	case size >= s.tooLarge:
		return fmt.Errorf("its report has %d bytes, and the server or a proxy has refused one of %d", size, s.tooLarge)
	}
	reach := t.draft.Reach
	if err := s.account.check(t.Plan, reach.Days); err != nil {
		return err
	} else if reach.Leapt {
		return errors.New("the device's clock has leapt ahead, so the query's rows count as expired")
	}
	if err := s.compile(ctx, t.Task); err != nil {
		return err
	}
	s.account.charge(t.Plan, reach.Days)
	t.draft.Suite, t.draft.PublicKey = uint32(s.terms.verifier.Suite()), t.PublicKey
	s.room, s.places = s.room-size, s.places-1
	s.attributes[answeredAttribute] = append(s.attributes[answeredAttribute], t.Recipe.GetName())
	return nil
}

// compile refuses SQL that could only give an empty report. A later version of the app may be able to answer it.
func (s *selection) compile(ctx context.Context, t *respond.Task) error {
	_, fault := t.Columns(ctx, s.exposed)
	if fault == nil {
		return nil
	}
	if _, err := t.Columns(ctx, s.whole); err == nil {
		return fmt.Errorf("it reads a barred column (%w)", fault)
	}
	return fmt.Errorf("its SQL does not compile against the app's tables (%w)", fault)
}

// open reads a plan, unless it would take too much memory beside those already chosen.
func (s *selection) open(planBytes []byte) (_ *metric.Codec, parts int, err error) {
	if parts = wire.PlanParts(planBytes, s.parts); parts > s.parts {
		return nil, 0, errors.New("the plan is too large for this check-in")
	}
	codec, err := metric.Open(planBytes)
	return codec, parts, err
}

// describe starts a run's entry. The codec is nil if the plan cannot be read.
func (c *checkIn) describe(planBytes []byte, codec *metric.Codec) store.Entry {
	id := sha256.Sum256(planBytes)
	e := store.Entry{Key: string(id[:]), Run: string(id[:]), At: c.config.Now()}
	if codec != nil {
		// A second plan for the same query and window does not earn a second report.
		key := sha256.Sum256(fmt.Appendf(nil, "pawpaw/v1 ledger key %x %d", codec.Recipe.GetQueryId(), codec.Recipe.GetWindow().GetStart()))
		p := codec.Plan.Privacy
		e.Key, e.Query = string(key[:]), clip(codec.Recipe.GetName(), 60)
		e.Model, e.Epsilon, e.Delta = plan.ModelName(p.GetModel()), p.GetEpsilon(), p.GetDelta()
	}
	return e
}

// clip bounds text that comes from the server.
func clip(s string, n int) string { return strings.ToValidUTF8(s[:min(len(s), n)], "") }

// coin returns a number in [0, 1) that is fixed for this device and run, so that
// being asked again does not raise the sample rate.
func (s *selection) coin(key string) float64 {
	mac := hmac.New(sha256.New, s.state.Secret)
	mac.Write([]byte(key))
	return float64(binary.BigEndian.Uint64(mac.Sum(nil))>>11) / (1 << 53)
}
