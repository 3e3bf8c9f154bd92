package api

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// lostFor is how long lost keys stay among the server's problems. Their query shows them for as long as it keeps the window.
const lostFor = 7 * 24 * time.Hour

// A survey is the nodes, and the runs that may need an operator.
type survey struct {
	nodes            []store.Node
	open, held, lost []store.Run
	current          store.Build
}

func (s *Service) survey(ctx context.Context) (v survey, err error) {
	if v.nodes, err = s.Store.Nodes(ctx); err != nil {
		return v, err
	}
	if v.open, err = s.Store.CollectingRuns(ctx); err != nil {
		return v, err
	}
	if v.current, err = s.Store.CurrentBuild(ctx); err != nil {
		return v, err
	}
	v.held = slices.DeleteFunc(slices.Clone(v.open), func(run store.Run) bool {
		trouble := s.troubleOf(run, v.nodes)
		return trouble == "" || trouble == moving // each run does that as it starts
	})
	v.lost, err = s.Store.LostRuns(ctx, s.Now().Add(-lostFor))
	return v, err
}

// Problems returns all that an operator should know is wrong, a changed identity and the nodes' first.
func (s *Service) Problems(ctx context.Context) ([]*analystv1.Problem, error) {
	v, err := s.survey(ctx)
	if err != nil {
		return nil, err
	}
	return s.problemsOf(ctx, v)
}

func (s *Service) problemsOf(ctx context.Context, v survey) ([]*analystv1.Problem, error) {
	problems, err := s.IdentityProblems(ctx)
	if err != nil {
		return nil, err
	}
	state, err := s.Published.Current(ctx)
	if err != nil {
		return nil, err
	}
	problems = append(problems, statementProblems(state, v.nodes, s.Now())...)
	// This node's come from its memory, since a full disk could not store them.
	others, err := s.Store.Problems(ctx, s.Health.Node)
	problems = slices.Concat(problems, s.Health.Problems(ctx), others)
	for _, role := range []string{"coordinator", "aggregator", "forwarder"} {
		if !slices.ContainsFunc(v.nodes, func(n store.Node) bool { return n.Alive && slices.Contains(n.Roles, role) }) {
			problems = append(problems, &analystv1.Problem{Kind: "role", Message: "no " + role + " is running", Advice: "start a node with `--roles " + role + "`"})
		}
	}
	problems = append(problems, v.buildProblems()...)
	for _, runs := range byQuery(v.held) {
		problems = append(problems, &analystv1.Problem{
			Kind: "heldUp", Query: runs[0].Query, Message: fmt.Sprintf("%s held up: %s", plural(len(runs), "run is", "runs are"), s.troubleOf(runs[0], v.nodes)),
			Advice: heldAdvice,
		})
	}
	for _, runs := range byQuery(v.lost) {
		var reports uint64
		for _, run := range runs {
			reports += run.Reports
		}
		newest := ""
		if start := runs[len(runs)-1].WindowStart; !start.IsZero() {
			newest = "; the newest window is " + window.Short(start, runs[0].TimeZone)
		}
		problems = append(problems, &analystv1.Problem{
			Kind: "keysLost", Query: runs[0].Query, Message: fmt.Sprintf("keys lost: %s, with %s%s", plural(len(runs), "run", "runs"), plural(reports, "report", "reports"), newest),
			Advice: "nothing can bring them back; a restore without the keeper, a majority of the keepers restarting together, or `pawpaw build drop` does this",
		})
	}
	return problems, err
}

const heldAdvice = "the server keeps trying; mend the cause, or cancel the query"

// byQuery splits runs that are in the order of their queries.
func byQuery(runs []store.Run) (groups [][]store.Run) {
	for i, run := range runs {
		if i == 0 || run.Query != runs[i-1].Query {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], run)
	}
	return groups
}

func plural[N int | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

var (
	upMetric   = prometheus.NewDesc("pawpaw_database_up", "1 if the database answers this node.", nil, nil)
	openMetric = prometheus.NewDesc("pawpaw_runs_open", "The runs that are collecting. Every node gives the same.", nil, nil)
	heldMetric = prometheus.NewDesc("pawpaw_runs_held_up", "Those of them that something holds up.", nil, nil)
	lostMetric = prometheus.NewDesc("pawpaw_runs_keys_lost", "The runs that have lost their keys in the last 7 days.", nil, nil)
)

// RunMetrics counts the runs at each scrape. It names no query, so it can be served with no token.
func (s *Service) RunMetrics() prometheus.Collector { return runMetrics{s} }

type runMetrics struct{ service *Service }

func (runMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{upMetric, openMetric, heldMetric, lostMetric} {
		out <- d
	}
}

func (m runMetrics) Collect(out chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, n int) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(n))
	}
	// Well inside Prometheus's own timeout, so that the other metrics still arrive.
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	v, err := m.service.survey(ctx)
	if err != nil {
		gauge(upMetric, 0)
		return
	}
	gauge(upMetric, 1)
	gauge(openMetric, len(v.open))
	gauge(heldMetric, len(v.held))
	gauge(lostMetric, len(v.lost))
}
