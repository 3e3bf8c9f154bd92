package demand

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Defaults returns the settings of an app that changes none.
func Defaults() *analystv1.AppSettings {
	policy := scheduler.Policy{}.WithDefaults()
	return &analystv1.AppSettings{
		// The server may not import the SDK. A test holds these to it.
		MaxEpsilon: 2, MaxDelta: 1e-6,
		Models:        []string{plan.ModelName(planv1.Model_MODEL_CENTRAL_DP), plan.ModelName(planv1.Model_MODEL_LOCAL_DP)},
		QueriesPerDay: budget.DefaultQueriesPerDay,
		DayBudget:     &analystv1.Cost{Epsilon: budget.DefaultEpsilon, Delta: budget.DefaultDelta},
		MaxPeriod:     durationpb.New(policy.MaxPeriod), CheckInsPerDay: int64(policy.RunsPerDay), BytesPerDay: policy.BytesPerDay,
	}
}

// devices is the subject of a warning, and says which settings it rests on.
func (f *Fleet) devices() string {
	if f.App.GetGiven() {
		return "the app's devices"
	}
	return "devices with default settings"
}

func (f *Fleet) retentionOf(table string) time.Duration {
	for name, d := range f.App.GetRetention() {
		if schema.SameName(name, table) {
			return d.AsDuration()
		}
	}
	return budget.MaxRetention
}

// longestRetention is how far back an answer with no window is charged.
func (f *Fleet) longestRetention() (longest time.Duration) {
	tables := f.App.GetTables()
	if len(tables) == 0 {
		tables = schema.Names(f.Tables)
	}
	for _, table := range tables {
		longest = max(longest, f.retentionOf(table))
	}
	if longest == 0 {
		return budget.MaxRetention
	}
	return longest
}

// shortestRetention returns how long devices keep all the rows that some SQL reads, and
// names them.
func (f *Fleet) shortestRetention(sql string) (rows string, shortest time.Duration) {
	rows, shortest = "rows", budget.MaxRetention
	if len(f.App.GetRetention()) == 0 {
		return rows, shortest
	}
	box := sandbox.New(f.Tables, sandbox.Limits{})
	defer box.Close()
	read, _ := box.TablesOf(context.Background(), sql) // SQL that no longer compiles reads nothing
	for _, table := range read {
		if d := f.retentionOf(table); d < shortest {
			rows, shortest = "the rows of `"+table+"`", d
		}
	}
	return rows, shortest
}
