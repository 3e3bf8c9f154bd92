package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

func newQueryTune() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tune QUERY",
		Short: "Recommend bounds from a profile of the real fleet",
		Long: `Asks the devices, privately, how many keys and rows and how large values the query's
SQL gives them. From that profile it recommends bounds, maxKeysPerDevice and
maxRowsPerKey. The profile spends epsilon, and the query itself is not submitted.

The profile collects for three days, or for the query's collectFor if that is longer.
This command waits, and closes it sooner if the reports stop coming. It is safe to stop:
run it again at any time, and it reads the same profile and spends nothing more.`,
		Example: "  pawpaw query tune raters.yaml --config server/analyst.json --write raters.yaml\n" +
			"  pawpaw query tune raters.yaml --config server/analyst.json --epsilon 0.5 --wait 0",
		Args: takes("a query file"),
	}
	var a advice
	var options analyst.TuneOptions
	a.add(cmd)
	f := addFormat(cmd)
	cmd.Flags().Float64Var(&options.Epsilon, "epsilon", 0, "what a new profile spends (default: the query's epsilon)")
	cmd.Flags().BoolVar(&options.Again, "again", false, "start a new profile, though an earlier one has ended")
	wait := cmd.Flags().Duration("wait", 10*time.Minute, "how long to wait for reports; the profile goes on collecting after that")
	now := cmd.Flags().Bool("close", false, "close the profile now, and recommend from the reports so far")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return usageError(cmd, a.check()) }
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		content, err := userfile.Read(args[0], query.MaxBytes)
		if err != nil {
			return err
		}
		options.Top = a.top
		res, err := client.Tune(cmd.Context(), args[0], content, options)
		if err != nil {
			return err
		}
		if describeProfile(cmd, res); res.GetTuning() == nil {
			profile, err := awaitProfile(cmd, client, res.GetProfile(), *wait, *now)
			if err != nil {
				return err
			} else if profile.GetState() == analystv1.State_STATE_COLLECTING {
				return stillCollecting(cmd, *f, profile, a.file != "")
			}
			options.Again = false
			if res, err = client.Tune(cmd.Context(), args[0], content, options); err != nil {
				return err
			}
		}
		// The wait can be long, and --write must not undo what was typed meanwhile.
		if fresh, err := userfile.Read(args[0], query.MaxBytes); a.file != "" && err == nil && len(fresh) > 0 && string(fresh) != string(content) {
			return hint.With(fmt.Errorf("%s has changed while the profile collected", args[0]), "run this command again")
		}
		return a.write(cmd, *f, res.GetTuning())
	})
}

func describeProfile(cmd *cobra.Command, res *analystv1.TuneQueryResponse) {
	q := res.GetProfile()
	if !res.GetStarted() {
		cmd.PrintErrf("using the profile %s, which began at %s; this spends nothing more\n", q.GetName(), render.Time(q.GetSubmitted()))
		return
	}
	cmd.PrintErrf("started the profile %s, which spends: %s\n", q.GetName(), render.NewGuarantee(q.GetGuarantee()))
	writeWarnings(cmd, render.NewWarnings(q.GetWarnings()))
}

const leastQuiet = 3 * time.Second

// awaitProfile returns the profile's status once it has ended, or the wait has.
func awaitProfile(cmd *cobra.Command, client *analyst.Client, q *analystv1.Query, wait time.Duration, closeNow bool) (*analystv1.Query, error) {
	ctx, name, started := cmd.Context(), q.GetName(), time.Now()
	// The server's notes are by its own clock, so this one must have seen the count stand still too.
	reports, changed := totalOf(q).Reports, started
	for told := false; q.GetState() == analystv1.State_STATE_COLLECTING; told = true {
		if n := totalOf(q).Reports; n != reports {
			reports, changed = n, time.Now()
		}
		history, err := client.History(ctx, name)
		switch {
		case err != nil:
			return nil, err
		case closeNow && reports > 0, time.Since(changed) >= leastQuiet && settled(history.GetProgress(), reports, time.Now()):
			return client.Close(ctx, name)
		case closeNow:
			return nil, hint.With(fmt.Errorf("no device has answered the profile %s yet", name), "let devices check in, and run this command again")
		case time.Since(started) >= wait:
			return q, nil
		case !told:
			cmd.PrintErrf("waiting for reports, for up to %s; it is safe to stop, and to run this command again later\n", wait)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(min(max(time.Since(started)/10, 200*time.Millisecond), 5*time.Second)):
		}
		if q, err = client.Status(ctx, name); err != nil {
			return nil, err
		}
	}
	return q, nil
}

// settled reports whether the reports have stopped: none has come for a quarter of the time that they took. With
// `pawpaw fleet` that is seconds. A real fleet's come over hours, so it takes a long silence, and a few early ones are not enough.
func settled(progress []*analystv1.Progress, reports uint64, now time.Time) bool {
	const fewest = 100
	if len(progress) == 0 || reports < fewest || progress[len(progress)-1].GetReports() != reports {
		return false
	}
	first, last := progress[0].GetAt().AsTime(), progress[len(progress)-1].GetAt().AsTime()
	return now.Sub(last) >= last.Sub(first)/4
}

func stillCollecting(cmd *cobra.Command, f format, q *analystv1.Query, wanted bool) error {
	message := fmt.Sprintf("the profile %s has %d reports, and collects until %s", q.GetName(), totalOf(q).Reports, render.Time(q.GetRuns()[0].GetCloses()))
	const advice = "run this command again then, or with --close to use the reports so far"
	switch {
	case wanted:
		return hint.With(errors.New("nothing is written yet: "+message), advice)
	case f != formatTable:
		return writeStatus(cmd, f, q)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s\n%s\n", message, advice)
	return err
}
