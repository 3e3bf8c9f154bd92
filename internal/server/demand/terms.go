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
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Terms are what a device judges a plan by. They are small, and never change.
type Terms struct {
	name, model, sql string
	inputs           []string
	// cost is the plan's promise, and dayCost what an answer takes from a day of data.
	cost, dayCost budget.Cost
	// each is cost without that of a profile, since the guardrails judge each plan alone.
	each budget.Cost
	// central says that it may have Gaussian noise, and parts is then what that costs.
	central bool
	parts   budget.Parts
	// threshold is the lowest that the enclave applies, if it can tell which devices hold a key, and planned is the last release's.
	threshold, planned int64
	// toKeep is what the threshold is raised to while there are old apps.
	toKeep      uint32
	countsKeys  bool
	releases    uint32
	sampleRate  float64
	conditional bool
	tooWide     bool

	planBytes, planParts int
	reportBytes          map[report.Suite]int
}

// NewTerms reads a query's plan.
func NewTerms(c *metric.Codec) *Terms {
	// A run's plan also has a window, and may have a threshold.
	const windowBytes, windowParts = 18 + 6, 3 + 1
	p, model := c.Plan, c.Plan.Privacy.GetModel()
	t := &Terms{
		name: c.Recipe.GetName(), model: plan.ModelName(model), sql: c.Recipe.GetSql(), inputs: c.Inputs(),
		cost: budget.Promised(p), each: budget.Promised(p), dayCost: budget.CostOf(p), central: model == planv1.Model_MODEL_CENTRAL_DP, parts: budget.PartsOf(p),
		threshold: budget.LeastThreshold(p), planned: p.Noise(true).Threshold, toKeep: result.ThresholdToKeep(c),
		countsKeys: model != planv1.Model_MODEL_LOCAL_DP && model != planv1.Model_MODEL_DISTRIBUTED_DP,
		releases:   p.Privacy.GetReleases(), sampleRate: c.Recipe.GetSampleRate(), conditional: len(c.Recipe.GetEligibility()) > 0,
		planBytes: len(p.Bytes) + windowBytes, planParts: wire.PlanParts(p.Bytes, wire.MaxParts) + windowParts,
		reportBytes: map[report.Suite]int{}, tooWide: p.TooWide(),
	}
	for _, suite := range report.Suites {
		t.reportBytes[suite] = report.Size(p, suite)
	}
	return t
}

// Name returns the query's.
func (t *Terms) Name() string { return t.name }

func (t *Terms) gaussian() bool { return t.dayCost.MuSquared > 0 }

// withGaussian returns a query as it would be with `noise: gaussian`, if it can have that.
func (q *Query) withGaussian() *Query {
	if !q.central || q.gaussian() {
		return q
	}
	changed, terms := *q, *q.Terms
	terms.dayCost = q.parts.Gaussian(q.cost)
	changed.Terms, changed.claimed = &terms, nil
	return &changed
}

// kept returns what the server raises a new run's threshold to, or zero.
func (f *Fleet) kept(t *Terms) uint32 {
	if !f.OldApps {
		return 0
	}
	return t.toKeep
}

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
	if t.each.Epsilon > app.GetMaxEpsilon() {
		all = append(all, objection{fmt.Sprint("an `epsilon` above ", app.GetMaxEpsilon()), "", "maxEpsilon"})
	}
	if t.each.Delta > app.GetMaxDelta() {
		all = append(all, objection{fmt.Sprint("a `delta` above ", app.GetMaxDelta()), "", "maxDelta"})
	}
	if least, threshold := app.GetMinThreshold(), max(t.threshold, int64(f.kept(t))); threshold < least {
		advice := fmt.Sprintf("set `kAnonThreshold: %d`", least)
		if !t.countsKeys {
			advice = "use `centralDP`, and " + advice
		}
		all = append(all, objection{fmt.Sprintf("a threshold below %d, and the enclave's would be %d", least, threshold), advice, "minThreshold"})
	}
	if t.tooWide && app.GetRequireOblivious() {
		all = append(all, objection{"a query that is too wide to sum obliviously", "lower `maxKeysPerDevice`, `maxRowsPerKey` or `maxKeyBytes`", "requireOblivious"})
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
