package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/query"
)

func newSimulate() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "simulate QUERY --data TABLE=FILE... --device-col COLUMN",
		Short: "Try a query on your own data files",
		Long: `Splits the files into one virtual device for each value of --device-col, and runs
the real path: SQL on each device, attestation, encryption, the enclave, a release.

Beside the result it tells how far that is from the exact answer, and what the
bounds dropped or clamped. It needs no server and spends nobody's budget.

With --tune it gives no result, and recommends bounds, maxKeysPerDevice and
maxRowsPerKey: those with the least error, bias and noise together.

With --time-col, rows expire as on a device. The present is the end of each window,
or with no window the time of the newest row.`,
		Example: "  pawpaw simulate time-by-city.yaml --data visits=visits.csv --device-col user\n" +
			"  pawpaw simulate daily.yaml --data events=events.csv.gz --device-col id --time-col at --format csv\n" +
			"  pawpaw simulate raters.yaml --data ratings=ratings.csv --device-col user --tune --write raters.yaml",
		Args: takes("a query file"),
	}
	var data fleetFlags
	data.add(cmd)
	out, view := addOutput(cmd), addView(cmd)
	windows := cmd.Flags().Int("windows", 31, "how many of a repeating query's newest windows to run")
	tuning := addTuning(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := tuning.check(cmd, out); err != nil {
			return usageError(cmd, err)
		}
		if *windows < 1 {
			return usageError(cmd, errors.New("--windows must be at least 1"))
		}
		q, err := readQuery(args[0])
		if err != nil {
			return err
		}
		devices, err := data.load(cmd)
		if err != nil {
			return err
		}
		if tuning.on {
			return tuning.simulate(cmd, format(out.format), q, devices, *windows)
		}
		s, err := simulate.New(q, devices, *view, *windows)
		if err != nil {
			return err
		}
		bar := progress.Start(cmd.ErrOrStderr(), "simulating", int64(devices.Devices*len(s.Runs)))
		outcome, err := s.Run(cmd.Context(), func() { bar.Add(1) })
		bar.Finish()
		if warn(cmd, s.Warnings...); err != nil {
			return err
		}
		if err := writeSimulation(cmd, out, devices.Devices, outcome); err != nil {
			return err
		}
		return out.plot(cmd, outcome.Result)
	}
	return cmd
}

func readQuery(path string) (*query.Query, error) {
	content, err := userfile.Read(path, query.MaxBytes)
	if err != nil {
		return nil, err
	}
	return query.Parse(path, content)
}

// simulation is what --format json adds to a result.
type simulation struct {
	Devices int `json:"devices"`
	// DevicesFailed sent empty reports because their SQL failed. There is then no accuracy.
	DevicesFailed int `json:"devicesFailed"`
	// RowsExpired are the data's. The other rows are those that the SQL returned.
	RowsExpired int                `json:"rowsExpired"`
	Rows        int64              `json:"rows"`
	RowsDropped int64              `json:"rowsDropped"`
	RowsClamped int64              `json:"rowsClamped"`
	Accuracy    *simulate.Accuracy `json:"accuracy,omitempty"`
}

func writeSimulation(cmd *cobra.Command, out *output, devices int, o *simulate.Outcome) error {
	result, accuracy := render.NewResult(o.Result), o.Accuracy()
	// Bias is told before the numbers, and the other warnings after them.
	noted := result
	if o.Bias != nil {
		writeWarnings(cmd, result.Warnings[:1])
		cmd.PrintErrln()
		noted.Warnings = result.Warnings[1:]
	}
	err := writeResult(cmd, out, result, struct {
		render.Result
		Simulation simulation `json:"simulation"`
	}{result, simulation{devices, o.Gaps.Failed(), o.Gaps.Expired(), o.Losses.Rows, o.Losses.Dropped(), o.Losses.Clamped, accuracy}})
	if err != nil {
		return err
	}
	notes := cmd.ErrOrStderr()
	fmt.Fprintln(notes)
	noted.WriteNotes(notes)
	writeLosses(notes, devices, o.Losses)
	if failed := o.Gaps.Failed(); failed > 0 {
		fmt.Fprintf(notes, "the SQL failed on %d of %d devices, so the result lacks their rows and its error is not known\n", failed, devices)
	}
	if accuracy == nil {
		return nil
	}
	fmt.Fprintf(notes, "against the exact answer, with no bounds or noise: %d of its %d keys are missing\n", accuracy.Withheld, accuracy.Keys)
	if result.RowsOverLimit > 0 {
		fmt.Fprintln(notes, "  this covers the rows past --limit too")
	}
	if len(result.RolledUp) > 0 {
		fmt.Fprintln(notes, "  that answer has only the dimensions that are left, and counts a device once in each row")
	}
	for _, c := range accuracy.Columns {
		if c.Rows > 0 {
			fmt.Fprintf(notes, "  %s: mean error %s, largest %s; %d of %d intervals hold the exact value\n",
				render.Printable(c.Name), render.Number(c.MeanError, 3), render.Number(c.MaxError, 3), c.Covered, c.Rows)
		}
	}
	return nil
}

func writeLosses(w io.Writer, devices int, l metric.Losses) {
	fmt.Fprintf(w, "bounds: of %d rows from %d devices, %d dropped and %d clamped\n", l.Rows, devices, l.Dropped(), l.Clamped)
	for _, cause := range []struct {
		rows int64
		text string
	}{
		{l.OverMaxKeys, "dropped by maxKeysPerDevice"},
		{l.OverMaxRows, "dropped by maxRowsPerKey"},
		{l.Undeclared, "dropped because the domain lacks their key"},
		{l.KeyTooLong, "dropped because their key is longer than maxKeyBytes"},
		{l.NotNumbers, "with text in a numeric column, which counts as NULL"},
	} {
		if cause.rows > 0 {
			fmt.Fprintf(w, "  %d %s\n", cause.rows, cause.text)
		}
	}
}
