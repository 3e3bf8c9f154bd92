package main

import (
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// addView adds the flags that say how to read a result.
func addView(cmd *cobra.Command) *metric.View {
	var view metric.View
	f := cmd.Flags()
	f.Float64SliceVar(&view.Quantiles, "quantiles", nil, "read these `ranks` in place of the query's, such as 0.25,0.999")
	f.StringVar(&view.CDF, "cdf", "", "print the whole distribution of this quantile `column`")
	f.StringVar(&view.Histogram, "histogram", "", "print the histogram of this `column`")
	f.StringSliceVar(&view.Rollup, "rollup", nil, "add up over this `dimension`, which leaves the table; may be repeated")
	f.Func("compare", "add each mean's and ratio's difference from a base group, with sampling error: `DIM=BASE`, such as arm=control", func(text string) error {
		dimension, base, ok := strings.Cut(text, "=")
		switch {
		case !ok || dimension == "":
			return errors.New("write a dimension and its base value, such as arm=control")
		case view.Compare != "":
			return errors.New("a result can have only one comparison")
		}
		view.Compare, view.Base = dimension, base
		return nil
	})
	f.StringVar(&view.Sort, "sort", "", "order the rows by this `column`: an estimate, largest first, or a dimension")
	f.BoolVar(&view.Reverse, "reverse", false, "turn the order of the rows round")
	f.Func("limit", "print only this `number` of rows", func(text string) error {
		n, err := strconv.ParseUint(text, 10, 32)
		if view.Limit = uint32(n); err != nil || n == 0 {
			return errors.New("it must be a whole number from 1 to 4294967295")
		}
		return nil
	})
	f.StringVar(&view.From, "from", "", "read only windows that start on or after this `date` or time, such as 2026-04-01")
	f.StringVar(&view.To, "to", "", "read only windows that start on or before this `date` or time")
	return &view
}

func resultOptions(view metric.View, release uint32) analyst.ResultOptions {
	options := analyst.ResultOptions{
		Release: release, Quantiles: view.Quantiles, CDF: view.CDF, Histogram: view.Histogram, Rollup: view.Rollup,
		Sort: view.Sort, Reverse: view.Reverse, Limit: view.Limit, From: view.From, To: view.To,
	}
	if view.Compare != "" {
		options.Compare = &analystv1.Comparison{Dimension: view.Compare, Base: view.Base}
	}
	return options
}
