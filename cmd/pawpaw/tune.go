package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/tune"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// advice is how a command gives a recommendation.
type advice struct {
	file string
	top  uint32
}

func (a *advice) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&a.file, "write", "", "save the query with the recommended settings in this `file`, which may be the query's own")
	cmd.Flags().Uint32Var(&a.top, "top", tune.DefaultTop, "judge the error by this `number` of the largest keys; more favours releasing more")
}

// check runs before the work, which can be long, and can spend epsilon.
func (a *advice) check() error {
	if a.top < 1 {
		return errors.New("--top must be at least 1")
	} else if a.file == "" {
		return nil
	}
	if info, err := os.Stat(a.file); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("--write needs a plain file, and %s is not one", a.file)
	}
	_, err := os.Stat(filepath.Dir(a.file))
	return userfile.Explain(err)
}

func (a *advice) write(cmd *cobra.Command, f format, t *analystv1.Tuning) error {
	tuning := render.NewTuning(t)
	if w := cmd.OutOrStdout(); f == formatTable {
		fmt.Fprintf(w, "%s, on %d devices\n", render.Printable(tuning.Query), tuning.Devices)
		for _, s := range tuning.Changes() {
			fmt.Fprintf(w, "set %s: %s (now %s)\n", render.Printable(s.Name), s.Recommended, s.Current)
		}
		if len(tuning.Changes()) == 0 {
			fmt.Fprintln(w, "keep the settings: no others are much better")
		}
		for _, line := range tuning.Outcome() {
			fmt.Fprintln(w, line)
		}
		fmt.Fprintln(w, "\nEach setting, with the others as recommended:")
	}
	if err := write(cmd, f, tuning.Choices, tuning); err != nil {
		return err
	}
	if writeWarnings(cmd, tuning.Warnings); a.file == "" {
		return nil
	}
	// A query with no name of its own takes its file's.
	if _, err := query.Parse(a.file, t.GetFile()); err != nil {
		return err
	}
	if err := userfile.Replace(a.file, t.GetFile()); err != nil {
		return fmt.Errorf("saving %s: %w", a.file, err)
	}
	cmd.PrintErrf("saved: %s\n", render.Printable(a.file))
	return nil
}

// tuningFlags are those of `simulate --tune`.
type tuningFlags struct {
	advice
	on        bool
	fleetSize uint32
}

func addTuning(cmd *cobra.Command) *tuningFlags {
	var t tuningFlags
	cmd.Flags().BoolVar(&t.on, "tune", false, "recommend bounds, maxKeysPerDevice and maxRowsPerKey, in place of a result")
	cmd.Flags().Uint32Var(&t.fleetSize, "fleet-size", 0, "tune for this `number` of devices, of which the files are a sample")
	t.add(cmd)
	return &t
}

func (t *tuningFlags) check(cmd *cobra.Command, out *output) error {
	given := func(names ...string) string {
		if i := slices.IndexFunc(names, cmd.Flags().Changed); i >= 0 {
			return "--" + names[i]
		}
		return ""
	}
	ofTuning, ofResult := given("write", "top", "fleet-size"), given("plot", "quantiles", "cdf", "histogram", "compare", "rollup", "sort", "reverse", "limit", "from", "to")
	switch {
	case !t.on && ofTuning != "":
		return fmt.Errorf("%s needs --tune", ofTuning)
	case t.on && ofResult != "":
		return hint.With(fmt.Errorf("%s is for a result, and --tune gives none", ofResult), "save the tuned query with --write, and simulate that")
	case t.on && out.format == formatParquet:
		return errors.New("with --tune, --format must be table, csv or json")
	}
	return t.advice.check()
}

func (t *tuningFlags) simulate(cmd *cobra.Command, f format, q *query.Query, devices *fleet.Fleet, windows int) error {
	s, err := simulate.NewTuning(q, devices, windows)
	if err != nil {
		return err
	}
	s.Top, s.FleetSize = int(t.top), int(t.fleetSize)
	bar := progress.Start(cmd.ErrOrStderr(), "tuning", int64(devices.Devices*len(s.Runs)))
	tuning, err := s.Recommend(cmd.Context(), func() { bar.Add(1) })
	bar.Finish()
	if warn(cmd, s.Warnings...); err != nil {
		return err
	}
	return t.write(cmd, f, tuning)
}
