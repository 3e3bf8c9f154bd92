package respond_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/query"
)

// newTask returns a task that can evaluate SQL that reads no table. It cannot seal.
func newTask(sql, settings string) *respond.Task {
	q := pawtest.Must(query.Parse("q.yaml", fmt.Appendf(nil, "{query: {onDeviceQuery: %q, %s}, privacy: {noDP: {}}}", sql, settings)))
	return &respond.Task{Codec: pawtest.Must(metric.Open(pawtest.Must(q.Compile(""))))}
}

func evaluate(ctx context.Context, task *respond.Task, limits sandbox.Limits) respond.Answer {
	box := sandbox.New(nil, limits)
	defer box.Close()
	return task.Evaluate(ctx, box, respond.NewRand())
}

func TestOnlyKeptRowsTakeMemory(t *testing.T) {
	limits := sandbox.Limits{Time: time.Minute, Memory: 2 << 20}
	const sql = "SELECT printf('%900d', value) k FROM generate_series(1, 5000)"
	a := evaluate(t.Context(), newTask(sql, "dimensionCols: k, maxKeyBytes: 1000, maxKeysPerDevice: 10"), limits)
	if want := (metric.Losses{Rows: 5000, OverMaxKeys: 4990}); a.Failure != nil || a.Losses != want {
		t.Errorf("got %+v, %v; want %+v", a.Losses, a.Failure, want)
	}
	a = evaluate(t.Context(), newTask(sql, "dimensionCols: k, maxKeyBytes: 1000, maxKeysPerDevice: 1500"), limits)
	if !errors.Is(a.Failure, sandbox.ErrMemory) {
		t.Errorf("1,500 long keys in 2 MiB gave %v, want ErrMemory", a.Failure)
	}
}

// late is a sink that is still encoding when its time ends.
type late struct {
	*metric.Encoder
	payload []byte
}

func (*late) Reset() {}

func (l *late) Finish(ctx context.Context) (err error) {
	<-ctx.Done()
	l.payload, _, err = l.Payload(ctx)
	return err
}

func TestTheTimeLimitCoversEncoding(t *testing.T) {
	task := newTask("SELECT 1 x", "metricCols: {sum: x}, bounds: {x: [0, 1]}")
	box, sink := sandbox.New(nil, sandbox.Limits{Time: 50 * time.Millisecond}), &late{Encoder: task.NewEncoder(respond.NewRand())}
	defer box.Close()
	sink.Add([]value.Value{value.Int(1)})
	if err := box.Run(t.Context(), "SELECT 1", []int{0}, sink); !errors.Is(err, sandbox.ErrTime) || sink.payload != nil {
		t.Errorf("got %v and %d bytes, want ErrTime and none", err, len(sink.payload))
	}
}
