package demand

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Terms are what a device judges a plan by. They are small, and never change.
type Terms struct {
	name, model, sql string
	inputs           []string
	cost             budget.Cost
	// threshold is the lowest that the enclave applies, if it can tell which devices hold a key.
	threshold   int64
	countsKeys  bool
	releases    uint32
	sampleRate  float64
	conditional bool

	planBytes, planParts int
	reportBytes          map[report.Suite]int
}

// NewTerms reads a query's plan.
func NewTerms(c *metric.Codec) *Terms {
	// A run's plan also has a window.
	const windowBytes, windowParts = 18, 3
	p, model := c.Plan, c.Plan.Privacy.GetModel()
	t := &Terms{
		name: c.Recipe.GetName(), model: plan.ModelName(model), sql: c.Recipe.GetSql(), inputs: c.Inputs(),
		cost:       budget.Cost{Epsilon: p.Privacy.GetEpsilon(), Delta: p.Privacy.GetDelta()},
		countsKeys: model != planv1.Model_MODEL_LOCAL_DP && model != planv1.Model_MODEL_DISTRIBUTED_DP,
		releases:   p.Privacy.GetReleases(), sampleRate: c.Recipe.GetSampleRate(), conditional: len(c.Recipe.GetEligibility()) > 0,
		planBytes: len(p.Bytes) + windowBytes, planParts: wire.PlanParts(p.Bytes, wire.MaxParts) + windowParts,
		reportBytes: map[report.Suite]int{},
	}
	if t.countsKeys {
		t.threshold = min(p.Noise(true).Threshold, p.Noise(p.Privacy.GetReleases() == 1).Threshold)
	}
	for _, suite := range report.Suites {
		t.reportBytes[suite] = report.Size(p, suite)
	}
	return t
}

// Name returns the query's.
func (t *Terms) Name() string { return t.name }

// An objection is a guardrail that refuses every run of a query.
type objection struct {
	// what completes "devices refuse".
	what string
	// advice is empty for epsilon and delta, where it depends on the budget too.
	advice, guardrail string
}

func (f *Fleet) objections(t *Terms) (all []objection) {
	app := f.App
	if !slices.Contains(app.GetModels(), t.model) {
		all = append(all, objection{"`" + t.model + "`", "use `" + strings.Join(app.GetModels(), "` or `") + "`", "models"})
	}
	if t.cost.Epsilon > app.GetMaxEpsilon() {
		all = append(all, objection{fmt.Sprint("an `epsilon` above ", app.GetMaxEpsilon()), "", "maxEpsilon"})
	}
	if t.cost.Delta > app.GetMaxDelta() {
		all = append(all, objection{fmt.Sprint("a `delta` above ", app.GetMaxDelta()), "", "maxDelta"})
	}
	if least := app.GetMinThreshold(); t.threshold < least {
		advice := fmt.Sprintf("set `kAnonThreshold: %d`", least)
		if !t.countsKeys {
			advice = "use `centralDP`, and " + advice
		}
		all = append(all, objection{fmt.Sprintf("a threshold below %d, and the enclave's would be %d", least, t.threshold), advice, "minThreshold"})
	}
	if why := f.barred(t); why != "" {
		all = append(all, objection{"SQL that reads a barred column (" + why + ")", "leave that column out", "barred"})
	}
	return all
}

// barred says what a query lacks once the barred columns are hidden, or returns "".
func (f *Fleet) barred(t *Terms) string {
	var exposed []schema.Table
	hidden := false
	for _, table := range f.Tables {
		kept := slices.DeleteFunc(slices.Clone(table.Columns), func(c schema.Column) bool {
			names := []string{c.Name, table.Name + "." + c.Name, table.Name + ".*"}
			return slices.ContainsFunc(f.App.GetBarred(), func(b string) bool { return schema.Index(names, b) >= 0 })
		})
		if hidden = hidden || len(kept) < len(table.Columns); len(kept) > 0 {
			exposed = append(exposed, schema.Table{Name: table.Name, Columns: kept})
		}
	}
	if !hidden {
		return ""
	}
	box := sandbox.New(exposed, sandbox.Limits{})
	defer box.Close()
	columns, err := box.Describe(context.Background(), t.sql)
	if err != nil {
		return err.Error()
	}
	for _, name := range t.inputs {
		if schema.Index(sandbox.Names(columns), name) < 0 {
			return "no such column: " + name
		}
	}
	return ""
}
