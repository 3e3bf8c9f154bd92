package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const formatParquet = "parquet"

var (
	resultFormats = []string{string(formatTable), string(formatCSV), string(formatJSON), formatParquet}
	chartKinds    = []string{string(chart.Bars), string(chart.Lines), string(chart.Heatmap)}
)

// output is how a command gives a result.
type output struct {
	format, plotFile string
	chart            chart.Options
}

func addOutput(cmd *cobra.Command) *output {
	var o output
	f := cmd.Flags()
	f.StringVar(&o.format, "format", string(formatTable), "the `format`: table, csv, json or parquet")
	f.StringVar(&o.plotFile, "plot", "", "also draw the chart that fits, in this .svg or .png `file`")
	f.StringVar(&o.chart.Column, "plot-column", "", "the `estimate` to draw, such as devices")
	f.StringVar((*string)(&o.chart.Kind), "plot-kind", "", "the `kind` of chart: bars, lines or heatmap; --cdf draws a distribution")
	f.StringVar(&o.chart.Slice, "plot-slice", "", "the `value` of a third dimension that a heatmap shows, or the one key of a histogram to draw")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return usageError(cmd, o.check(cmd)) }
	return &o
}

// check runs before the work, which can be long.
func (o *output) check(cmd *cobra.Command) error {
	switch {
	case !slices.Contains(resultFormats, o.format):
		return errors.New("--format must be table, csv, json or parquet")
	case o.format == formatParquet && isTerminal(cmd.OutOrStdout()):
		return hint.With(errors.New("--format parquet is not text"), "send it to a file with > result.parquet")
	case o.plotFile == "" && o.chart != chart.Options{}:
		return errors.New("the chart needs a file; add --plot chart.svg")
	case o.plotFile == "":
		return nil
	case o.plotFormat() != "svg" && o.plotFormat() != "png":
		return errors.New("the file for --plot must end in .svg or .png")
	}
	_, err := os.Stat(filepath.Dir(o.plotFile))
	return userfile.Explain(err)
}

func (o *output) plotFormat() string {
	return strings.ToLower(strings.TrimPrefix(filepath.Ext(o.plotFile), "."))
}

// writeResult prints a result, or under --format json the document.
func writeResult[T any](cmd *cobra.Command, o *output, result render.Result, document T) error {
	switch o.format {
	case formatParquet:
		return result.WriteParquet(cmd.OutOrStdout())
	case string(formatTable):
		return result.ForReading().WriteText(cmd.OutOrStdout())
	}
	return write(cmd, format(o.format), result.Rows, document)
}

func (o *output) plot(cmd *cobra.Command, r *analystv1.Result) error {
	if o.plotFile == "" {
		return nil
	}
	drawn, err := chart.New(r, o.chart)
	if err != nil {
		return hint.With(err, "a key needs enough devices to be released; `pawpaw query check` tells how many")
	}
	image, err := drawn.File(r, o.plotFormat())
	if err != nil {
		return err
	}
	if err := os.WriteFile(o.plotFile, image, 0o666); err != nil {
		return err
	}
	if o.plotFormat() == "png" {
		if warning := drawn.WarningForPNG(r); warning != "" {
			warn(cmd, warning)
		}
	}
	cmd.PrintErrf("chart: %s, in %s\n", drawn.Title, render.Printable(o.plotFile))
	return nil
}
