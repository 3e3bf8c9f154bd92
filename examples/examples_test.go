package examples_test

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/examples"
	"github.com/pawpaw-fa/pawpaw/examples/internal/sample"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const (
	// devices is the least that the distributedDP example releases for.
	devices = 3000
	windows = 2

	// There are a few hundred comparisons, and each fails by chance less than once in 1e9 runs.
	// Gaussian noise passes 7σ once in 4e11, which leaves room for estimates that are only nearly Gaussian.
	sigmas = 7
	// logOdds is ln(2e9), for the bounds on noise that is not Gaussian.
	logOdds = 21.5
)

// A check is an example's exact answer, and how wide the intervals of a column may be
// on either side. Tolerances come from the intervals, so a vague result must not pass.
type check struct {
	truth  func(*sample.Data) answer
	widest map[string]float64
}

var checks = map[string]check{
	"ab-test/reading-time.yaml":          {readingTime, map[string]float64{"mean_minutes": 1, "variance_minutes": 30}},
	"active-users/daily.yaml":            {daily, map[string]float64{"distinct_account": 500}},
	"active-users/monthly.yaml":          {monthly, map[string]float64{"distinct_account": 300}},
	"active-users/new-york.yaml":         {newYorkDays, map[string]float64{"distinct_account": 500}},
	"click-rate/placements.yaml":         {clickRates, map[string]float64{"ratio_ctr": 0.1, "sum_revenue": 400}},
	"ratings/stars.yaml":                 {starQuantiles, map[string]float64{"p50_stars": 0, "p80_stars": 0}},
	"feature-adoption/local.yaml":        {featureUsers, map[string]float64{"devices": 300}},
	"feature-adoption/share.yaml":        {featureShares, map[string]float64{"mean_used": 0.02}},
	"health/heart-rate.yaml":             {heartRates, map[string]float64{"mean_bpm": 1, "variance_bpm": 25}},
	"health/heart-rate-distributed.yaml": {heartRates, map[string]float64{"mean_bpm": 1}},
	"heatmap/tiles.yaml":                 {tiles, map[string]float64{"devices": 25}},
	"latency/percentiles.yaml":           {percentiles, map[string]float64{"devices": 10}},
	"latency/sla.yaml":                   {sla, map[string]float64{"mean_inTime": 0.03}},
	"model-quality/accuracy.yaml":        {accuracy, map[string]float64{"mean_accuracy": 0.01, "mean_brier": 0.01}},
	"model-quality/calibration.yaml":     {calibration, map[string]float64{"mean_predicted": 0.03, "mean_observed": 0.03}},
	"popular-items/favourite-song.yaml":  {topSongs(1), nil},
	"popular-items/top-songs.yaml":       {topSongs(3), map[string]float64{"devices": 25}},
}

func TestExamplesGiveTheGeneratorsAnswer(t *testing.T) {
	data, dir := sample.New(1, devices), t.TempDir()
	pawtest.OK(t, data.Write(dir))
	if len(examples.All()) != len(checks) {
		t.Errorf("there are %d examples and %d checks", len(examples.All()), len(checks))
	}
	for _, e := range examples.All() {
		t.Run(e.Path, func(t *testing.T) {
			c, ok := checks[e.Path]
			if !ok {
				t.Fatal("the example has no check")
			}
			if !strings.HasPrefix(e.Path, "ab-test/") && !strings.HasPrefix(e.Path, "latency/") {
				pawtest.Slow(t)
			}
			var view metric.View
			if strings.HasPrefix(e.Path, "ab-test/") {
				view.Compare, view.Base = "arm", "control"
			}
			r := simulateExample(t, e, dir, view)
			r.data, r.want = data, c.truth(data)
			r.checkRows(t, c.widest)
			r.checkKeys(t)
			if view.Compare != "" {
				r.checkDifference(t)
			}
			for _, column := range r.Result.GetUnshownHistograms() {
				r = simulateExample(t, e, dir, metric.View{Histogram: column, Rollup: r.Result.GetDimensions()})
				r.want = starCounts(data)
				r.checkRows(t, map[string]float64{"histogram_stars": 60})
			}
		})
	}
}

type run struct {
	*simulate.Outcome
	plan *plan.Plan
	data *sample.Data
	want answer
}

func simulateExample(t *testing.T, e examples.Example, dir string, view metric.View) *run {
	q, err := query.Parse(e.Path, []byte(e.Query))
	pawtest.OK(t, err)
	tables, err := schema.Parse("schema.sql", e.Schema)
	pawtest.OK(t, err)
	layout := fleet.Layout{DeviceColumn: "device", Declared: tables}
	if q.Schedule.Window > 0 {
		layout.TimeColumn = "at"
	}
	file := filepath.Join(dir, tables[0].Name+".csv")
	rows := pawtest.Must(tabular.Read(file, bytes.NewReader(pawtest.Must(os.ReadFile(file)))))
	f := pawtest.Must(fleet.New([]fleet.Input{{Table: tables[0].Name, Data: rows}}, layout))
	s, err := simulate.New(q, f, view, windows)
	pawtest.OK(t, err)
	s.Warnings = slices.DeleteFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "--windows") })
	outcome, err := s.Run(t.Context(), func() {})
	pawtest.OK(t, err)
	if len(s.Warnings) > 0 || outcome.Losses.Dropped() > 0 || outcome.Losses.Clamped > 0 {
		t.Errorf("got warnings %q and losses %+v, want none", s.Warnings, outcome.Losses)
	}
	return &run{Outcome: outcome, plan: s.Runs[0].Plan}
}

func keyOf(row *analystv1.Row) string {
	var parts []string
	for _, v := range row.GetKey() {
		parts = append(parts, value.FromProto(v).String())
	}
	return strings.Join(parts, " ")
}

func reach(e *analystv1.Estimate) float64 {
	return max(e.GetHigh()-e.GetValue(), e.GetValue()-e.GetLow())
}

// checkRows compares each value twice: as the SQL gave it, exactly, and as it was released.
func (r *run) checkRows(t *testing.T, widest map[string]float64) {
	if len(r.Result.GetRows()) == 0 {
		t.Error("nothing was released")
	}
	for _, row := range r.Result.GetRows() {
		exact, _ := r.Truth.Row(row)
		for i, column := range r.Result.GetEstimates()[:len(exact)] {
			got, where := row.GetEstimates()[i], fmt.Sprintf("%s of %q", column, keyOf(row))
			want, ok := r.want[keyOf(row)][column]
			if !ok || !(math.Abs(exact[i]-want) <= 1e-9*want) {
				t.Errorf("%s: the SQL gives %g, and the generator %g", where, exact[i], want)
			}
			if low, high := r.allowed(column, got, want); !(low <= got.GetValue() && got.GetValue() <= high) {
				t.Errorf("%s is %g, want %g, or from %g to %g with noise", where, got.GetValue(), want, low, high)
			}
			if limit, ok := widest[column]; ok && !(reach(got) <= limit) {
				t.Errorf("%s has the interval %g to %g, want it within %g of %g", where, got.GetLow(), got.GetHigh(), limit, got.GetValue())
			}
		}
	}
}

// allowed returns the range in which noise leaves an estimate.
func (r *run) allowed(column string, got *analystv1.Estimate, want float64) (low, high float64) {
	if rank, ok := ranks[column]; ok {
		return r.allowedQuantile(rank)
	}
	tolerance := sigmas * reach(got) / privacy.Z95
	switch model := r.plan.Privacy.GetModel(); {
	case model == planv1.Model_MODEL_SAMPLE_AND_THRESHOLD:
		tolerance = r.countTolerance(want)
	case model == planv1.Model_MODEL_DISTRIBUTED_DP, r.plan.Mechanism() == plan.Staircase:
		// Laplace noise of scale b has a reach of 3b, and stays within logOdds·b. A mean has two such terms.
		// For its reach, a staircase of several totals has lighter tails than that.
		tolerance = math.Sqrt2 * logOdds * reach(got) / 3
	}
	return want - tolerance, want + tolerance
}

// countTolerance bounds the noise on an open key's count of devices.
func (r *run) countTolerance(want float64) float64 {
	if noise := r.plan.Noise(true); noise.Mechanism == plan.Staircase {
		return float64(noise.Box.Beyond(math.Exp(-logOdds)))
	} else if r.plan.Privacy.GetModel() != planv1.Model_MODEL_SAMPLE_AND_THRESHOLD {
		return sigmas * noise.DeviceSigma
	}
	// Bernstein's inequality for a binomial.
	p := privacy.SampleRate(r.plan.Privacy.GetEpsilon())
	return (math.Sqrt(2*want*p*(1-p)*logOdds) + 2*logOdds/3) / p
}

// allowedQuantile works in rank. A prefix of the tree less a share of its total has at most the variance
// of 6 nodes. This is Bernstein's inequality for Laplace noise of scale σ/√2, over the tree's 4,096 prefixes.
func (r *run) allowedQuantile(rank float64) (low, high float64) {
	ms := sortedLatencies(r.data)
	odds := logOdds + math.Log(4096)
	noise := (math.Sqrt(2*6*odds) + odds/math.Sqrt2) * r.plan.Noise(true).Blocks[0].Sigma
	leaf := math.Pow(30000, 1.0/4096)
	low, high = ms[int(rank*count(ms)-noise)]/leaf, 30000
	if i := int(rank*count(ms) + noise); i < len(ms) {
		high = ms[i] * leaf
	}
	return low, high
}

// checkKeys wants every key that is safely over the threshold, and none that one device holds.
func (r *run) checkKeys(t *testing.T) {
	if r.Truth.Keys() != len(r.want) {
		t.Errorf("the SQL gives %d keys, and the generator %d", r.Truth.Keys(), len(r.want))
	}
	threshold := float64(r.Result.GetGuarantee().GetThreshold())
	if r.plan.Privacy.GetModel() == planv1.Model_MODEL_SAMPLE_AND_THRESHOLD {
		threshold /= privacy.SampleRate(r.plan.Privacy.GetEpsilon())
	}
	for key, columns := range r.want {
		released := slices.ContainsFunc(r.Result.GetRows(), func(row *analystv1.Row) bool { return keyOf(row) == key })
		if n := columns["devices"]; !released && (threshold == 0 || n-r.countTolerance(n) > threshold) {
			t.Errorf("%q has %g devices, and was withheld", key, n)
		} else if released && strings.Contains(key, "voice memo") {
			t.Errorf("%q belongs to one device, and was released", key)
		}
	}
}

// checkDifference reads the treatment's row.
func (r *run) checkDifference(t *testing.T) {
	d := r.Result.GetRows()[1].GetEstimates()[slices.Index(r.Result.GetEstimates(), "diff_mean_minutes")]
	got, low, high := d.GetValue(), d.GetLow(), d.GetHigh()
	if warnings := r.Result.GetWarnings(); len(warnings) > 0 {
		t.Errorf("got the warnings %v", warnings)
	}
	var sampling, noise float64
	for _, row := range r.Result.GetRows() {
		arm := r.want[keyOf(row)]
		sampling += arm["variance_minutes"] / arm["devices"]
		noise += math.Pow(reach(row.GetEstimates()[slices.Index(r.Result.GetEstimates(), "mean_minutes")])/privacy.Z95, 2)
	}
	if tolerance := sigmas * math.Sqrt(sampling+noise); math.Abs(got-sample.Lift) > tolerance {
		t.Errorf("the difference is %g, want %g ± %g", got, sample.Lift, tolerance)
	}
	// The noise on each variance has a σ under 5% of it, so 7σ moves the interval's width by less than a fifth.
	if got, want := (high-low)/2, privacy.Z95*math.Sqrt(sampling+noise); math.Abs(got/want-1) > 0.2 {
		t.Errorf("the interval reaches %g, want about %g", got, want)
	}
}

func TestExamplesFitOneServerAndTheReadme(t *testing.T) {
	readme := string(pawtest.Must(os.ReadFile("README.md")))
	var schemas []string
	for _, e := range examples.All() {
		if !slices.Contains(schemas, e.Schema) {
			schemas = append(schemas, e.Schema)
		}
	}
	tables := map[string]string{}
	for _, e := range examples.All() {
		q := pawtest.Must(query.Parse(e.Path, []byte(e.Query)))
		if _, err := q.Compile(strings.Join(schemas, "\n")); err != nil {
			t.Errorf("with every schema: %v", err)
		}
		if other, taken := tables[q.Table]; taken {
			t.Errorf("%s and %s have the same output table", e.Path, other)
		}
		tables[q.Table] = e.Path
		if !strings.HasSuffix(e.Question, "?") {
			t.Errorf("%s starts with %q, want its question", e.Path, e.Question)
		}
		table := pawtest.Must(schema.Parse("schema.sql", e.Schema))[0].Name
		if command := fmt.Sprintf("pawpaw simulate %s --data data/%s.csv --device-col device", e.Path, table); !strings.Contains(readme, command) {
			t.Errorf("README.md lacks `%s`", command)
		}
	}
}
