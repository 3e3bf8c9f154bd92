package render

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// NotEnoughData stands in place of an estimate that is mostly noise.
const NotEnoughData = "not enough data"

// MostlyNoise reports whether a chart or a page says NotEnoughData in place of an estimate.
func MostlyNoise(e *analystv1.Estimate) bool {
	return e.GetNotEnoughData() || math.IsInf(e.GetHigh()-e.GetLow(), 0)
}

// exported returns a result's rows with every number. If any is mostly noise, a last column flags those
// that are. Other results go without, so that a program that expects certain columns still gets just those.
func exported(r *analystv1.Result) *Table {
	t := &Table{Columns: result.Columns(r.GetDimensions(), r.GetEstimates()), Keys: len(r.GetDimensions())}
	flagged := slices.ContainsFunc(r.GetRows(), (*analystv1.Row).GetNotEnoughData)
	if name := "not_enough_data"; flagged {
		for schema.Index(t.Columns, name) >= 0 {
			name += "_"
		}
		t.Columns = append(t.Columns, name)
	}
	for _, row := range r.GetRows() {
		values := result.Values(row)
		if row.GetNotEnoughData() {
			values = append(values, value.Int(1))
		} else if flagged {
			values = append(values, value.Int(0))
		}
		t.Add(values...)
	}
	return t
}

// ForReading returns the rows as a table shows them to people.
func (r Result) ForReading() *Table {
	source := r.source
	t := &Table{Columns: result.Columns(source.GetDimensions(), source.GetEstimates()), Keys: len(source.GetDimensions())}
	for _, row := range source.GetRows() {
		tidy := &analystv1.Row{Key: row.GetKey()}
		for _, e := range row.GetEstimates() {
			tidy.Estimates = append(tidy.Estimates, Tidy(e, source.GetGuarantee()))
		}
		values := result.Values(tidy)
		for i, e := range row.GetEstimates() {
			if !e.GetNotEnoughData() {
				continue
			}
			cells := values[t.Keys+3*i:][:3]
			cells[0], cells[1], cells[2] = value.Text(NotEnoughData), value.Text(""), value.Text("")
			// Said once, it stands for the blanks after it.
			if i > 0 && row.GetEstimates()[i-1].GetNotEnoughData() {
				cells[0] = value.Text("")
			}
		}
		t.Add(values...)
	}
	return t
}

// Tidy returns an estimate for people to read. If it has no noise, and rounding can have moved it
// by a ten-thousandth at most, it keeps the digits that are sure and loses its interval.
func Tidy(e *analystv1.Estimate, g *analystv1.Guarantee) *analystv1.Estimate {
	reach, size := max(e.GetHigh()-e.GetValue(), e.GetValue()-e.GetLow()), math.Abs(e.GetValue())
	if size == 0 {
		size = 1
	}
	if g.GetEpsilon() > 0 || e.GetExact() != "" || !(reach > 0 && reach <= min(1e-4*size, 0.5)) {
		return e
	}
	decimals := int(math.Floor(1e-3 - math.Log10(2*reach)))
	x, _ := strconv.ParseFloat(strconv.FormatFloat(e.GetValue(), 'f', decimals, 64), 64)
	return &analystv1.Estimate{Value: x, Low: x, High: x}
}

// Intervals says what a result's intervals cover.
func Intervals(r *analystv1.Result) string {
	own := "the noise"
	if r.GetGuarantee().GetEpsilon() == 0 {
		own = "rounding"
	}
	if c := r.GetComparison(); c != nil {
		return fmt.Sprintf("95%%; each %s column is the difference from %s=%s, and covers sampling error as well as %s; the others cover only %[4]s",
			result.DiffPrefix, Printable(c.GetDimension()), Printable(c.GetBase()), own)
	}
	return fmt.Sprintf("95%%, for %s and not for sampling error, so they cannot tell whether groups differ", own)
}

// writeReading says how to read the rows, and what they leave out.
func (r Result) writeReading(w io.Writer) {
	if fmt.Fprintf(w, "intervals: %s", r.Intervals); r.Comparison == nil {
		fmt.Fprint(w, "; --compare does, for means and ratios")
	}
	fmt.Fprintln(w)
	if len(r.RolledUp) > 0 {
		fmt.Fprintf(w, "subtotals: each row adds up every %s\n", Printable(strings.Join(r.RolledUp, " and ")))
	}
	scant := 0
	for _, row := range r.source.GetRows() {
		if slices.ContainsFunc(row.GetEstimates(), (*analystv1.Estimate).GetNotEnoughData) {
			scant++
		}
	}
	if scant > 0 {
		fmt.Fprintf(w, "%s: %d of %d rows have estimates that are mostly noise; csv, json and parquet keep their numbers, and --rollup makes larger groups\n",
			NotEnoughData, scant, len(r.source.GetRows()))
	}
	if shown := uint64(len(r.source.GetRows())); r.RowsOverLimit > 0 {
		fmt.Fprintf(w, "limit: %d of %d rows are left out\n", r.RowsOverLimit, shown+r.RowsOverLimit)
	}
	for _, column := range r.UnshownHistograms {
		fmt.Fprintf(w, "histogram: that of %s is not in this table; read it with --histogram %[1]s\n", Printable(column))
	}
}
