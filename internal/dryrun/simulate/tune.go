package simulate

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/tune"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A Tuning is a simulation that recommends limits in place of a result.
type Tuning struct {
	*Simulation
	*tune.Tuner
	// FleetSize, if it is set, is how many real devices the virtual ones stand for.
	FleetSize int
}

// NewTuning is New for a query that may lack bounds.
func NewTuning(q *query.Query, f *fleet.Fleet, maxWindows int) (*Tuning, error) {
	draft, lacking := q.WithStandIns()
	s, err := New(draft, f, metric.View{}, maxWindows)
	if err != nil {
		return nil, err
	}
	return &Tuning{Simulation: s, Tuner: &tune.Tuner{Codec: s.Runs[0], Lacking: lacking, Rewrite: q.Rewrite}}, nil
}

// Recommend runs the SQL once on each device for each window, and calls done after each.
func (t *Tuning) Recommend(ctx context.Context, done func()) (*analystv1.Tuning, error) {
	g := &gatherer{Simulation: t.Simulation, sample: tune.NewSample(t.Codec), done: done}
	for _, codec := range t.Runs {
		g.sample.StartWindow()
		group, working := errgroup.WithContext(ctx)
		var next atomic.Int64
		for range runtime.GOMAXPROCS(0) {
			group.Go(func() error { return g.gather(working, codec, &next) })
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
	}
	t.Warnings = slices.Concat(t.Warnings, g.gaps.Warnings(t.fleet.Devices))
	if t.FleetSize > 0 {
		g.sample.Scale(float64(t.FleetSize) / float64(t.fleet.Devices))
	}
	return t.FromSample(ctx, g.sample)
}

type gatherer struct {
	*Simulation
	done func()

	mu     sync.Mutex
	sample *tune.Sample
	gaps   fleet.Gaps
	rows   int64
}

// gather plays devices until none is left.
func (g *gatherer) gather(ctx context.Context, codec *metric.Codec, next *atomic.Int64) error {
	devices := g.fleet.NewRunner()
	defer devices.Close()
	seen := watch(devices)
	for d := int(next.Add(1)) - 1; d < g.fleet.Devices; d = int(next.Add(1)) - 1 {
		a, tookPart, err := devices.Rehearse(ctx, d, codec)
		if err != nil {
			return err
		}
		rows, err := seen(a)
		if g.done(); err != nil {
			return err
		} else if !tookPart {
			continue
		}
		g.mu.Lock()
		g.sample.AddDevice(rows)
		g.rows += int64(len(rows))
		tooMany := g.MaxRows > 0 && g.rows > g.MaxRows
		if g.mu.Unlock(); tooMany {
			return g.tooManyRows()
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.gaps.Add(devices.Gaps)
	return nil
}

func (s *Simulation) tooManyRows() error {
	return hint.With(fmt.Errorf("the query gives more than %d rows", s.MaxRows), "aggregate in the SQL, or use fewer devices")
}
