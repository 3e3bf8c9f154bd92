package serve

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// ReadApp reads an app's settings file, in which the server and the schema are optional.
func ReadApp(path string) (app *analystv1.AppSettings, err error) {
	content, err := userfile.Read(path, configfile.MaxBytes)
	if err != nil {
		return nil, err
	}
	settings, err := appconfig.Parse(content)
	if err == nil {
		app, err = describeApp(settings)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not an app's settings: %w", path, err)
	}
	return app, nil
}

// describeApp fills in the defaults as the SDK does.
func describeApp(s appconfig.Settings) (*analystv1.AppSettings, error) {
	g, t, app := s.Guardrails, s.Schedule, demand.Defaults()
	if min(g.MaxEpsilon, g.MaxDelta, g.DayEpsilon, g.DayDelta, g.BudgetEpsilon, g.BudgetDelta) < 0 ||
		min(g.MinThreshold, int64(g.QueriesPerDay), int64(t.RunsPerDay), t.BytesPerDay) < 0 {
		return nil, errors.New("a guardrail or a setting of the schedule is negative")
	}
	app.Given, app.PostQuantum, app.MinThreshold, app.Barred = true, s.Server.Trust.PostQuantum, g.MinThreshold, g.Barred
	app.MaxEpsilon, app.MaxDelta = cmp.Or(g.MaxEpsilon, app.GetMaxEpsilon()), cmp.Or(g.MaxDelta, app.GetMaxDelta())
	app.QueriesPerDay, app.RequireOblivious = cmp.Or(int64(g.QueriesPerDay), app.GetQueriesPerDay()), g.RequireOblivious

	if len(g.Models) > 0 {
		app.Models = nil
	}
	known := []string{string(device.CentralDP), string(device.LocalDP), string(device.SampleAndThreshold), string(device.DistributedDP), string(device.NoDP)}
	for _, m := range g.Models {
		if !slices.Contains(known, string(m)) {
			return nil, hint.With(fmt.Errorf("there is no privacy model %q", m), hint.Nearest(string(m), known))
		}
		app.Models = append(app.Models, string(m))
	}

	limit := func(epsilon, delta float64) *analystv1.Cost {
		return &analystv1.Cost{Epsilon: cmp.Or(epsilon, budget.DefaultEpsilon), Delta: cmp.Or(delta, budget.DefaultDelta)}
	}
	app.DayBudget = limit(g.DayEpsilon, g.DayDelta)
	if g.BudgetEpsilon > 0 || g.BudgetDelta > 0 || g.BudgetPeriod > 0 {
		app.RollingBudget, app.RollingPeriod = limit(g.BudgetEpsilon, g.BudgetDelta), durationpb.New(cmp.Or(time.Duration(g.BudgetPeriod), budget.DefaultPeriod))
		if g.DayEpsilon == 0 && g.DayDelta == 0 {
			app.DayBudget = nil
		}
	}

	policy := scheduler.Policy{MinPeriod: time.Duration(t.MinPeriod), MaxPeriod: time.Duration(t.MaxPeriod), RunsPerDay: t.RunsPerDay, BytesPerDay: t.BytesPerDay}.WithDefaults()
	app.MaxPeriod, app.BytesPerDay = durationpb.New(policy.MaxPeriod), policy.BytesPerDay
	app.CheckInsPerDay = min(int64(policy.RunsPerDay), int64(24*time.Hour/max(policy.MinPeriod, 1))+1)
	return app, describeTables(app, s)
}

func describeTables(app *analystv1.AppSettings, s appconfig.Settings) error {
	tables, err := schema.Parse("schema", s.Schema)
	if err != nil {
		return err
	}
	app.Tables, app.Retention = schema.Names(tables), map[string]*durationpb.Duration{}
	for _, table := range slices.Sorted(maps.Keys(s.Retention)) {
		d := time.Duration(s.Retention[table])
		switch {
		case len(tables) > 0 && schema.Index(app.GetTables(), table) < 0:
			return hint.With(fmt.Errorf("the retention names %q, which is not a table", table), hint.Nearest(table, app.GetTables()))
		case d <= 0 || d > budget.MaxRetention:
			return fmt.Errorf("the retention of %q is %s, and must be above zero and at most 30 days", table, s.Retention[table])
		}
		app.Retention[table] = durationpb.New(d)
	}
	return nil
}
