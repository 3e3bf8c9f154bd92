package device

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/respond"
	"github.com/pawpaw-fa/pawpaw/internal/sandbox"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// leastAllowance is the least time for SQL with which a run goes ahead. With
// less, it would spend the budget on empty reports.
func (c *checkIn) leastAllowance() time.Duration {
	return min(c.config.Guardrails.SQLTime, c.config.Schedule.RunLimit/10, c.config.Schedule.policy().CPUPerDay/4)
}

// sealAll answers the batches and stores each. All the SQL shares an allowance
// that is fixed beforehand, and SQL that does not fit gives an empty report. So
// the rows have no say in which reports are sent, or in which run.
func (c *checkIn) sealAll(ctx context.Context, batches [][]task) error {
	tasks := 0
	for _, b := range batches {
		tasks += len(b)
	}
	if tasks == 0 {
		return nil
	}
	started := time.Now()
	deadline, _ := ctx.Deadline()
	// Half of the run's time is kept for the uploads. If less is left, the allowance
	// shrinks in coarse steps, because the time taken so far depends on the store's size.
	allowance := min(c.config.Schedule.RunLimit/5*2, time.Duration(tasks)*min(c.config.Guardrails.SQLTime, c.config.Schedule.RunLimit), c.left.CPU)
	for allowance > max(0, deadline.Sub(started)*3/5) {
		allowance /= 2
	}
	if allowance < c.leastAllowance()/2 {
		return errors.New("too little of the run's time is left to answer")
	}
	c.left.CPU -= allowance

	s := &sealer{checkIn: c, box: sandbox.New(c.config.exposed, c.config.Guardrails.limits()), rng: respond.NewRand(), until: started.Add(allowance), tasksLeft: tasks}
	defer s.box.Close()
	var err error
	for i := 0; i < len(batches) && err == nil; i++ {
		err = s.sealBatch(ctx, batches[i])
	}
	err = errors.Join(err, s.damage, c.store.CrossCheck(ctx))
	if c.scheduled {
		// The margin covers sealing and storing what is left when the allowance runs out.
		select {
		case <-time.After(time.Until(started.Add(allowance + allowance/4))):
		case <-ctx.Done():
		}
	}
	return err
}

// A sealer is the one part of a check-in that reads rows.
type sealer struct {
	*checkIn
	box       *sandbox.Sandbox
	rng       *rand.Rand
	until     time.Time
	tasksLeft int
	// window is what the sandbox holds. Queries over one window share one copy of its rows.
	window *store.Window
	damage error
}

func (s *sealer) sealBatch(ctx context.Context, batch []task) error {
	sealed := make([]store.Sealed, len(batch))
	for i, t := range batch {
		answer, err := s.answer(ctx, t)
		// When the app interrupts, the batch is dropped unspent, and answered in a later run.
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if answer.Failure != nil {
			t.entry.Reason = clip("the report is empty: "+answer.Failure.Error(), 300)
		}
		if errors.Is(answer.Failure, ErrDamaged) {
			s.damage = answer.Failure
		}
		sealed[i] = store.Sealed{Entry: t.entry, Report: answer.Sealed}
	}
	return s.store.Ledger.Spend(ctx, sealed)
}

func (s *sealer) answer(ctx context.Context, t task) (respond.Answer, error) {
	if w := s.localWindow(t.Recipe.GetWindow()); s.window == nil || *s.window != w {
		s.window = &w
		s.box.Use(s.store.Rows.Source(w))
	}
	// A slow query leaves half of what remains for those after it.
	share := time.Until(s.until) / time.Duration(min(s.tasksLeft, 2))
	s.tasksLeft--
	ctx, cancel := context.WithTimeout(ctx, share)
	defer cancel()
	return t.Answer(ctx, s.box, s.rng)
}

// localWindow moves a window from the server's clock to the device's.
func (c *checkIn) localWindow(w *recipev1.Window) store.Window {
	if w == nil {
		return store.Window{}
	}
	return store.Window{Start: w.GetStart() + c.skew, End: w.GetEnd() + c.skew}
}
