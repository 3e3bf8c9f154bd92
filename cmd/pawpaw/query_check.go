package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

func newQueryCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check QUERY",
		Short: "Compile a query and predict its noise",
		Long: `Compiles a query against the server's tables, or against a schema file, and tells
the noise in each column, the threshold, and how many devices a key needs. It warns
if the SQL gives more than the bounds keep, or rows that would be miscounted, and
if devices would refuse the query or another, or would answer too late. It spends
nothing. With --schema it knows of no other query.`,
		Example: "  pawpaw query check time-by-city.yaml --config server/analyst.json\n  pawpaw query check time-by-city.yaml --schema schema.sql",
		Args:    takes("a query file"),
	}
	f := addFormat(cmd)
	config := cmd.Flags().String("config", "", configUsage)
	schemaFile := cmd.Flags().String("schema", "", "a `file` of CREATE TABLE statements, to check without a server")
	appFile := cmd.Flags().String("app-settings", "", "with --schema, the app's settings `file` (default: the SDK's defaults)")
	reports := cmd.Flags().Uint64("reports", 0, "how many reports to assume, under localDP (default 100000) and distributedDP (default minReports)")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var forecast *analystv1.Forecast
		switch {
		case (*config == "") == (*schemaFile == ""):
			return usageError(cmd, errors.New("pawpaw query check needs either --config or --schema"))
		case *config != "" && *appFile != "":
			return usageError(cmd, errors.New("with --config, the app's settings are those that `pawpaw serve --app-settings` was given"))
		case *config != "":
			forecast, err = checkOnServer(cmd, *config, args[0], *reports)
		default:
			forecast, err = checkHere(cmd.Context(), *schemaFile, *appFile, args[0], *reports)
		}
		if err != nil {
			return err
		}
		return writeForecast(cmd, *f, forecast)
	}
	return cmd
}

// writeWarnings comes after the output, where it is seen last.
func writeWarnings(cmd *cobra.Command, warnings []render.Warning) {
	for _, w := range warnings {
		cmd.PrintErrln(w)
	}
}

func checkOnServer(cmd *cobra.Command, config, path string, reports uint64) (*analystv1.Forecast, error) {
	content, err := userfile.Read(path, query.MaxBytes)
	if err != nil {
		return nil, err
	}
	client, err := newClient(config)
	if err != nil {
		return nil, err
	}
	return client.Check(cmd.Context(), path, content, reports)
}

func checkHere(ctx context.Context, schemaFile, appFile, path string, reports uint64) (*analystv1.Forecast, error) {
	q, err := readQuery(path)
	if err != nil {
		return nil, err
	}
	tables, err := readSchema(schemaFile)
	if err != nil {
		return nil, err
	}
	compiled, err := q.Compile(schema.SQL(tables...))
	if err != nil {
		return nil, err
	}
	codec, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	fleet := demand.Fleet{App: demand.Defaults(), Tables: tables, Now: time.Now()}
	if appFile != "" {
		if fleet.App, err = serve.ReadApp(appFile); err != nil {
			return nil, err
		}
	}
	forecast, err := fleet.ForecastQuery(q, codec, reports)
	if err != nil {
		return nil, err
	}
	doubts, err := q.PlanWarnings(ctx, compiled, schema.SQL(tables...))
	forecast.Warnings = append(doubts, forecast.Warnings...)
	return forecast, err
}

const aboutCutoffs = `
A column with no bounds finds a cut-off in each release, a little above its largest common values. Its noise is
that many times the cut-off: 3 is 3,000 if the cut-off is 1,000. In a ratio, a numerator's cut-off multiplies the
noise, and a denominator's divides it. The last column takes a typical value to be a sixteenth of the cut-off.
` + "`pawpaw simulate` gives the noise in your own units.\n"

func writeForecast(cmd *cobra.Command, f format, forecast *analystv1.Forecast) error {
	table := &render.Table{Columns: []string{"column", "sigma", "noise_95", "unit", "devices_for_5_percent"}}
	for _, c := range forecast.GetColumns() {
		unit, needed := "value", value.Value{}
		if c.GetInRank() {
			unit = "rank"
		} else if c.GetInCutoffs() {
			unit = "cut-off"
		}
		if n := c.GetDevicesForFivePercent(); n > 0 {
			needed = value.Int(n)
		}
		table.Add(value.Text(c.GetName()), value.Real(c.GetSigma()), value.Real(c.GetNoise()), value.Text(unit), needed)
	}
	guarantee, warnings := render.NewGuarantee(forecast.GetGuarantee()), render.NewWarnings(forecast.GetWarnings())
	defer writeWarnings(cmd, warnings)
	if f == formatTable {
		describeForecast(cmd.OutOrStdout(), forecast, guarantee)
		if slices.ContainsFunc(forecast.GetColumns(), (*analystv1.ColumnForecast).GetInCutoffs) {
			defer fmt.Fprint(cmd.OutOrStdout(), aboutCutoffs)
		}
	}
	return write(cmd, f, table, struct {
		Query string `json:"query"`
		render.Guarantee
		ReportBytes        uint32           `json:"reportBytes"`
		DevicesToAppear    int64            `json:"devicesToAppear"`
		AssumedReports     uint64           `json:"assumedReports,omitempty"`
		EarlierNoiseFactor float64          `json:"earlierNoiseFactor,omitempty"`
		Columns            *render.Table    `json:"columns"`
		AppSettings        string           `json:"appSettings"`
		Warnings           []render.Warning `json:"warnings"`
	}{
		forecast.GetQuery(), guarantee, forecast.GetReportBytes(), forecast.GetDevicesToAppear(),
		forecast.GetAssumedReports(), forecast.GetEarlierNoiseFactor(), table, render.AppSource(forecast.GetApp()), warnings,
	})
}

func describeForecast(w io.Writer, f *analystv1.Forecast, g render.Guarantee) {
	fmt.Fprintf(w, "%s is valid\nprivacy: %s\n%sthreshold: %s\n", render.Printable(f.GetQuery()), g, g.NoiseLine(), g.ThresholdText())
	if n := f.GetDevicesToAppear(); n > 1 {
		fmt.Fprintf(w, "to appear: a key needs about %d devices\n", n)
	}
	fmt.Fprintf(w, "report: %d bytes from each device\n", f.GetReportBytes())
	if factor := f.GetEarlierNoiseFactor(); factor > 0 {
		fmt.Fprintf(w, "earlier releases: %s times the noise of the last\n", render.Number(factor, 3))
	}
	fmt.Fprintf(w, "assumes: %s\n", render.Assumed(f.GetApp()))
	fmt.Fprintf(w, "\nNoise in the last release, for a key with %d devices", metric.ForecastDevices)
	if n := f.GetAssumedReports(); n > 0 {
		fmt.Fprintf(w, " among %d reports", n)
	}
	fmt.Fprintln(w, ":")
}
