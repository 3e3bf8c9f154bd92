// Package result turns releases and plans into what the analyst API returns. The
// server and `pawpaw simulate` share it, so both give the same answer.
package result

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// Columns that Pawpaw adds.
const (
	// WindowColumn is the first dimension of a repeating query.
	WindowColumn = "window_start"
	// ReleaseColumn is the first column of an output table.
	ReleaseColumn = "release_number"
)

// MaxColumns keeps any row of an output table within one page of PostgreSQL's.
const MaxColumns = 400

// defaultReports is the size of fleet that a forecast assumes.
const defaultReports = 100_000

// Columns returns a result's column names: the dimensions, then each estimate and its interval.
func Columns(dimensions, estimates []string) []string {
	names := slices.Clone(dimensions)
	for _, name := range estimates {
		names = append(names, name, name+"_low", name+"_high")
	}
	return names
}

// TableColumns returns the column names of a query's output table.
func TableColumns(c *metric.Codec, repeat bool) []string {
	leading := []string{ReleaseColumn}
	if repeat {
		leading = append(leading, WindowColumn)
	}
	header, _ := c.Header(metric.View{}) // every query has that view
	return Columns(append(leading, header.Dimensions...), header.Estimates)
}

// Values returns a row's values in the order of Columns.
func Values(row *analystv1.Row) []value.Value {
	values := make([]value.Value, 0, len(row.GetKey())+3*len(row.GetEstimates()))
	for _, v := range row.GetKey() {
		values = append(values, value.FromProto(v))
	}
	for _, e := range row.GetEstimates() {
		three := []value.Value{value.Real(e.GetValue()), value.Limit(e.GetLow()), value.Limit(e.GetHigh())}
		for i, x := range []float64{e.GetValue(), e.GetLow(), e.GetHigh()} {
			if exact, ok := value.ParseNumber(e.GetExact()); ok && x == e.GetValue() {
				three[i] = exact
			}
		}
		values = append(values, three...)
	}
	return values
}

// WeakerPlatform returns the label for a query whose windows have been on two platforms. Either may be empty.
func WeakerPlatform(earlier, later string) string {
	for _, unprotected := range []string{simulated.Name, sgx.TestName} {
		if earlier == unprotected || later == unprotected {
			return unprotected
		}
	}
	return cmp.Or(later, earlier)
}

// describe adds to a result what is known of one run's release.
func describe(r *analystv1.Result, c *metric.Codec, h *planv1.Histogram, noise plan.Noise, cutoffs []metric.Cutoff) {
	r.Platform, r.Guarantee = WeakerPlatform(r.GetPlatform(), h.GetPlatform()), GuaranteeOf(c.Plan, noise)
	about := &analystv1.Release{
		Number: h.GetNumber(), Last: h.GetLast(), Reports: h.GetReports(), LeftOut: h.GetLeftOut(),
		Mechanism: r.Guarantee.GetMechanism(), Threshold: r.Guarantee.GetThreshold(),
	}
	r.Releases = append(r.Releases, about)
	for _, c := range cutoffs {
		about.Cutoffs = append(about.Cutoffs, &analystv1.Cutoff{Column: c.Column, Low: c.Low, High: c.High})
	}
	if w := c.Recipe.GetWindow(); w != nil {
		about.WindowStart, about.WindowEnd = timestamppb.New(time.UnixMilli(w.GetStart())), timestamppb.New(time.UnixMilli(w.GetEnd()))
	}
}

// WindowKey returns a run's value in WindowColumn.
func WindowKey(c *metric.Codec, zone string) value.Value {
	return value.Text(windowText(time.UnixMilli(c.Recipe.GetWindow().GetStart()), zone))
}

func windowText(start time.Time, zone string) string {
	return start.In(window.Zone(zone)).Format(time.RFC3339Nano)
}

// Forecast predicts a query's noise for a number of reports, or for a default if that is zero.
func Forecast(c *metric.Codec, reports uint64) *analystv1.Forecast {
	f := &analystv1.Forecast{Query: c.Recipe.GetName(), Guarantee: Guarantee(c.Plan, true), ReportBytes: uint32(report.Size(c.Plan, report.SuiteX25519))}
	least := uint64(c.Plan.Privacy.GetMinReports())
	switch c.Plan.Privacy.GetModel() {
	case planv1.Model_MODEL_LOCAL_DP:
		f.AssumedReports = max(cmp.Or(reports, defaultReports), least)
	case planv1.Model_MODEL_DISTRIBUTED_DP:
		f.AssumedReports = max(reports, least)
	case planv1.Model_MODEL_CENTRAL_DP:
		if c.Plan.Privacy.GetReleases() > 1 {
			f.EarlierNoiseFactor = c.Plan.Noise(false).DeviceSigma / c.Plan.Noise(true).DeviceSigma
		}
	}
	f.Warnings = sdkWarnings(c)
	predicted := c.Forecast(float64(f.AssumedReports))
	f.DevicesToAppear = predicted.Appear
	for _, column := range predicted.Columns {
		f.Columns = append(f.Columns, &analystv1.ColumnForecast{
			Name: column.Name, Noise: column.Noise, Sigma: column.Sigma, InRank: column.InRank, InCutoffs: column.InCutoffs, DevicesForFivePercent: column.FivePercent,
		})
	}
	return f
}
