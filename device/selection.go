package device

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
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
)

// A task is a run that the device will answer.
type task struct {
	*respond.Task
	entry store.Entry
}

// A selection decides which runs to answer. It never sees a row.
type selection struct {
	*checkIn
	account    *account
	attributes eligibility.Attributes
	// room is how many more bytes of reports fit, and parts how many more parts of plans.
	room  int64
	parts int
	// whole and exposed are empty tables, for compiling SQL.
	whole, exposed *sandbox.Sandbox
}

// selectTasks returns the runs to answer, in batches, and records why it refuses the others.
func (c *checkIn) selectTasks(ctx context.Context, runs []*devicev1.Run, room int64) ([][]task, error) {
	started := time.Now()
	defer func() { c.cpu += time.Since(started) }()
	s := &selection{
		checkIn: c, room: room, parts: wire.MaxParts, attributes: eligibility.Attributes{},
		whole: sandbox.New(c.config.tables, c.config.Guardrails.limits()), exposed: sandbox.New(c.config.exposed, c.config.Guardrails.limits()),
	}
	defer s.whole.Close()
	defer s.exposed.Close()
	var err error
	if s.account, err = c.readAccount(ctx, c.state.Clock.Now); err != nil {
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
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		codec, parts, refusal := s.open(run.GetPlan())
		t := task{entry: c.describe(run.GetPlan(), codec)}
		if final, err := c.store.Ledger.IsFinal(ctx, t.entry.Key); err != nil {
			return nil, err
		} else if final || chosen[t.entry.Key] {
			continue
		}
		if refusal == nil {
			t.Task, refusal = s.admit(ctx, codec, run, t.entry.Key)
		}
		t.entry.EpsilonLeft = s.account.left().Epsilon
		c.touch(t.entry.Key)
		if refusal != nil {
			t.entry.Status, t.entry.Reason, t.entry.Final = store.Refused, clip(refusal.Error(), 300), c.state.Lost
			refusals = append(refusals, t.entry)
			continue
		}
		t.entry.Platform, t.entry.SQL = t.Platform, clip(codec.Recipe.GetSql(), 4000)
		s.parts -= parts
		tasks, chosen[t.entry.Key] = append(tasks, t), true
	}
	return wire.Batches(tasks, c.config.Schedule.BatchSize, func(t task) int { return t.ReportSize }), c.store.Ledger.Refuse(ctx, refusals)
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

// admit verifies a run and charges for it, or returns why the device refuses it.
func (s *selection) admit(ctx context.Context, codec *metric.Codec, run *devicev1.Run, key string) (*respond.Task, error) {
	if s.state.Lost {
		return nil, errors.New("it may have been answered before the store was repaired")
	}
	t, err := respond.Verify(s.config.verifier, codec, run.GetKeys())
	if err != nil {
		return nil, fmt.Errorf("the enclave is not trusted: %w", err)
	}
	if err := s.config.Guardrails.allow(t); err != nil {
		return nil, err
	}
	if attribute, unmet := eligibility.Unmet(t.Recipe.GetEligibility(), s.attributes); unmet {
		return nil, fmt.Errorf("the device is not eligible by its %.60s", attribute)
	}
	if s.coin(key) >= t.Recipe.GetSampleRate() {
		return nil, errors.New("the device is not in the query's sample")
	}
	size := int64(t.ReportSize)
	if size > s.room || s.cpuLeft() < s.leastAllowance() {
		return nil, errors.New("it does not fit in the day's quota of bytes or CPU time")
	}
	if err := s.checkBarred(ctx, t); err != nil {
		return nil, err
	}
	if err := s.account.charge(t.Plan.Privacy); err != nil {
		return nil, err
	}
	s.room -= size
	s.attributes[answeredAttribute] = append(s.attributes[answeredAttribute], t.Recipe.GetName())
	return t, nil
}

// checkBarred refuses SQL that compiles only with a barred column. This is for
// the owner's sake: the sandbox never holds such a column in any case. SQL that
// is faulty for another reason gets an empty report.
func (s *selection) checkBarred(ctx context.Context, t *respond.Task) error {
	if len(s.config.Guardrails.Barred) == 0 {
		return nil
	}
	_, hidden := t.Columns(ctx, s.exposed)
	if hidden == nil {
		return nil
	}
	if _, err := t.Columns(ctx, s.whole); err != nil {
		return nil //nolint:nilerr // not the bar's doing
	}
	return fmt.Errorf("it reads a barred column (%w)", hidden)
}

// coin returns a number in [0, 1) that is fixed for this device and run, so that
// being asked again does not raise the sample rate.
func (s *selection) coin(key string) float64 {
	mac := hmac.New(sha256.New, s.state.Secret)
	mac.Write([]byte(key))
	return float64(binary.BigEndian.Uint64(mac.Sum(nil))>>11) / (1 << 53)
}

// readAccount returns the spending as of a time on the budget's clock.
func (d *Device) readAccount(ctx context.Context, now int64) (a *account, err error) {
	a = &account{rules: d.config.Guardrails}
	if a.day, err = d.store.Ledger.SpentAfter(ctx, now-(24*time.Hour).Milliseconds()); err != nil {
		return nil, err
	}
	a.period, err = d.store.Ledger.SpentAfter(ctx, now-d.config.Guardrails.Budget.Period.Milliseconds())
	return a, err
}
