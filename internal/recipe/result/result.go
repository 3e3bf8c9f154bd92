// Package result turns releases and plans into what the analyst API returns. The
// server and `pawpaw simulate` share it, so both give the same answer.
package result

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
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
		three := []value.Value{value.Real(e.GetValue()), value.Real(e.GetLow()), value.Real(e.GetHigh())}
		for i, x := range []float64{e.GetValue(), e.GetLow(), e.GetHigh()} {
			if exact, ok := value.ParseNumber(e.GetExact()); ok && x == e.GetValue() {
				three[i] = exact
			}
		}
		values = append(values, three...)
	}
	return values
}

// Append decodes one run's release onto r, which starts empty. The caller adds
// a repeating query's runs oldest first.
func Append(r *analystv1.Result, c *metric.Codec, release []byte, view metric.View, repeat bool) error {
	var h planv1.Histogram
	if err := proto.Unmarshal(release, &h); err != nil {
		return fmt.Errorf("reading a release: %w", err)
	}
	return AppendHistogram(r, c, &h, view, repeat)
}

// AppendHistogram is Append for a release that has been read.
func AppendHistogram(r *analystv1.Result, c *metric.Codec, h *planv1.Histogram, view metric.View, repeat bool) error {
	table, err := c.Decode(h, view)
	if err != nil {
		return err
	}
	if (view.CDF != "" || view.Histogram != "") && len(r.Rows)+len(table.Rows) > metric.MaxViewEstimates { // with the earlier windows
		return metric.ErrViewTooLarge
	}
	r.Query, r.Platform, r.Guarantee = c.Recipe.GetName(), h.GetPlatform(), GuaranteeOf(c.Plan, table.Noise)
	r.Dimensions, r.Estimates = table.Dimensions, table.Estimates
	about := &analystv1.Release{
		Number: h.GetNumber(), Last: h.GetLast(), Reports: h.GetReports(), LeftOut: h.GetLeftOut(),
		Mechanism: r.Guarantee.GetMechanism(), Threshold: r.Guarantee.GetThreshold(),
	}
	r.Releases = append(r.Releases, about)
	addCutoffs(r, about, table.Cutoffs)

	var leading []*recipev1.Value
	if w := c.Recipe.GetWindow(); w != nil {
		about.WindowStart, about.WindowEnd = timestamppb.New(time.UnixMilli(w.GetStart())), timestamppb.New(time.UnixMilli(w.GetEnd()))
	}
	if repeat {
		r.Dimensions = append([]string{WindowColumn}, r.Dimensions...)
		leading = append(leading, WindowKey(c).Proto())
	}
	for _, row := range table.Rows {
		out := &analystv1.Row{Key: slices.Clone(leading)}
		for _, v := range row.Key {
			out.Key = append(out.Key, v.Proto())
		}
		for _, e := range row.Estimates {
			out.Estimates = append(out.Estimates, &analystv1.Estimate{Value: e.Value, Low: e.Low, High: e.High, Exact: e.Exact})
		}
		r.Rows = append(r.Rows, out)
	}
	return nil
}

// WindowKey returns a run's value in WindowColumn.
func WindowKey(c *metric.Codec) value.Value {
	return value.Text(windowText(time.UnixMilli(c.Recipe.GetWindow().GetStart())))
}

func windowText(start time.Time) string { return start.UTC().Format(time.RFC3339Nano) }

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

// NewestWindowEnd returns the end of the newest window that is complete at a
// time. Repeating windows lie on a fixed grid, on which days start at midnight
// UTC and weeks on Monday.
func NewestWindowEnd(window time.Duration, repeat bool, at time.Time) time.Time {
	if repeat {
		return at.Truncate(window)
	}
	return at
}
