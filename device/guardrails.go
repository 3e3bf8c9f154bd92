package device

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// Model is a privacy model, by its name in a query file.
type Model string

// The privacy models. The last three rely on the server's operator not to inject fake reports.
const (
	CentralDP          Model = "centralDP"
	LocalDP            Model = "localDP"
	SampleAndThreshold Model = "sampleAndThreshold"
	DistributedDP      Model = "distributedDP"
	NoDP               Model = "noDP"
)

// The defaults of Guardrails.MaxEpsilon and MaxDelta.
const (
	DefaultMaxEpsilon = 2
	DefaultMaxDelta   = 1e-6
)

// Guardrails say which queries the device refuses. A zero field takes its default.
type Guardrails struct {
	// MaxEpsilon and MaxDelta bound one query. The defaults are 2 and 1e-6.
	MaxEpsilon, MaxDelta float64
	// MinThreshold is the fewest devices for which the enclave may release a key.
	// The default is none, because noise protects a device without it.
	MinThreshold int64
	// Models are those accepted. The default is CentralDP and LocalDP, which an operator's
	// fake reports do not weaken. The threat model has what remains.
	Models []Model
	// RequireOblivious refuses a private query that is too wide for the enclave to sum in the same steps whatever
	// the reports hold. An operator who times such a query can learn more than its epsilon allows.
	RequireOblivious bool
	// Platforms narrows what the trust policy accepts. The default is all of that.
	Platforms []string
	// Barred are hidden from all SQL: "table.column", "table.*", or "column" for that name in every table.
	Barred []string
	// QueriesPerDay bounds the answers in any 24 hours. The default is 100.
	QueriesPerDay int
	// DayEpsilon and DayDelta cap what all answers may ever take from one day's rows. The
	// defaults are 10 and 1e-5. If neither is set and Budget is, only Budget applies.
	DayEpsilon, DayDelta float64
	// Budget, if any of it is set, bounds the answers of any period. A row outlives the
	// period, so that is a weaker promise, and daily queries can use it up.
	Budget Budget

	// SQLTime, SQLMemory and SQLRows limit one query's SQL, which past them gives
	// an empty report. The defaults are 2 seconds, 32 MiB and 100,000 result rows.
	SQLTime   time.Duration
	SQLMemory int64
	SQLRows   int
}

// Budget is the most that a device's answers may add up to in any Period. Once one field
// is set, the others default to an Epsilon of 10 and a Delta of 1e-5, in 7 days.
type Budget struct {
	Epsilon, Delta float64
	Period         time.Duration
}

func (g Guardrails) check() (Guardrails, error) {
	for _, x := range []float64{
		g.MaxEpsilon, g.MaxDelta, float64(g.MinThreshold), float64(g.QueriesPerDay), g.DayEpsilon, g.DayDelta, g.Budget.Epsilon, g.Budget.Delta,
		float64(g.Budget.Period), float64(g.SQLTime), float64(g.SQLMemory), float64(g.SQLRows),
	} {
		if !(x >= 0 && x < 1e100) {
			return g, fmt.Errorf("a guardrail is %g, and must be a finite number, zero or above", x)
		}
	}
	known := []string{string(CentralDP), string(LocalDP), string(SampleAndThreshold), string(DistributedDP), string(NoDP)}
	for _, m := range g.Models {
		if !slices.Contains(known, string(m)) {
			return g, hint.With(fmt.Errorf("there is no privacy model %q", m), hint.Nearest(string(m), known))
		}
	}
	if g.Models, g.Platforms = slices.Clone(g.Models), slices.Clone(g.Platforms); len(g.Models) == 0 {
		g.Models = []Model{CentralDP, LocalDP}
	}
	g.MaxEpsilon, g.MaxDelta, g.QueriesPerDay = cmp.Or(g.MaxEpsilon, DefaultMaxEpsilon), cmp.Or(g.MaxDelta, DefaultMaxDelta), cmp.Or(g.QueriesPerDay, budget.DefaultQueriesPerDay)
	// From here on, a budget that is zero is one that does not apply.
	if g.Budget == (Budget{}) || g.DayEpsilon != 0 || g.DayDelta != 0 {
		g.DayEpsilon, g.DayDelta = cmp.Or(g.DayEpsilon, budget.DefaultEpsilon), cmp.Or(g.DayDelta, budget.DefaultDelta)
	}
	if b := g.Budget; b != (Budget{}) {
		g.Budget = Budget{cmp.Or(b.Epsilon, budget.DefaultEpsilon), cmp.Or(b.Delta, budget.DefaultDelta), cmp.Or(b.Period, budget.DefaultPeriod)}
	}
	g.SQLTime = cmp.Or(g.SQLTime, sandbox.DefaultTime)
	return g, nil
}

func (g Guardrails) limits() sandbox.Limits {
	return sandbox.Limits{Time: g.SQLTime, Memory: g.SQLMemory, Rows: g.SQLRows}
}

// expose returns tables without their barred columns. A name that bars nothing
// is an error, because a misspelling would leave a column exposed.
func expose(tables []schema.Table, barred []string) ([]schema.Table, error) {
	var exposed []schema.Table
	var all []string
	for _, t := range tables {
		kept := schema.Table{Name: t.Name}
		for _, c := range t.Columns {
			names := []string{c.Name, t.Name + "." + c.Name, t.Name + ".*"}
			if all = append(all, names...); !slices.ContainsFunc(barred, func(b string) bool { return schema.Index(names, b) >= 0 }) {
				kept.Columns = append(kept.Columns, c)
			}
		}
		if len(kept.Columns) > 0 {
			exposed = append(exposed, kept)
		}
	}
	for _, b := range barred {
		if schema.Index(all, b) < 0 {
			return nil, hint.With(fmt.Errorf("the barred column %q is not in the schema", b), hint.Nearest(b, all))
		}
	}
	return exposed, nil
}

// allow returns why the guardrails refuse a task's terms, or nil.
func (g Guardrails) allow(t *respond.Task) error {
	p := t.Plan.Privacy
	model := Model(plan.ModelName(p.GetModel()))
	switch {
	case len(g.Platforms) > 0 && !slices.Contains(g.Platforms, t.Platform):
		return fmt.Errorf("the platform is %s, and the guardrails allow %s", t.Platform, strings.Join(g.Platforms, ", "))
	case !slices.Contains(g.Models, model):
		return fmt.Errorf("the guardrails do not allow the model %s", model)
	case p.GetEpsilon() > g.MaxEpsilon:
		return fmt.Errorf("epsilon is %g, and the guardrails allow %g", p.GetEpsilon(), g.MaxEpsilon)
	case p.GetDelta() > g.MaxDelta:
		return fmt.Errorf("delta is %g, and the guardrails allow %g", p.GetDelta(), g.MaxDelta)
	case g.RequireOblivious && t.Plan.TooWide():
		return errors.New("the query is too wide for the enclave to sum obliviously, and the guardrails require that")
	case g.MinThreshold > 0 && budget.LeastThreshold(t.Plan) < g.MinThreshold:
		return fmt.Errorf("the enclave's threshold is %d devices, and the guardrails need %d", budget.LeastThreshold(t.Plan), g.MinThreshold)
	}
	return nil
}
