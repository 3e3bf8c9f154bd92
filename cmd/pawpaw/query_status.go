package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func newQueryList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the queries",
		Example: "  pawpaw query list --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	pages := addPaging(cmd, "queries", "limit", "give only the queries before this `place`, which the last page named", shownQueries)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		list, err := client.ListPage(cmd.Context(), pages.page(*f == formatTable))
		if err != nil {
			return err
		}
		table := &render.Table{Columns: []string{"name", "state", "model", "epsilon", "reports", "releases", "submitted", "note"}}
		for _, q := range list.GetQueries() {
			t, epsilon := totalOf(q), value.Value{}
			if e := q.GetGuarantee().GetEpsilon(); e > 0 {
				epsilon = value.Real(e)
			}
			table.Add(value.Text(q.GetName()), value.Text(render.State(q.GetState())), value.Text(q.GetGuarantee().GetModel()),
				epsilon, count(t.Reports), count(t.ReleasesMade), render.Time(q.GetSubmitted()), value.Text(strings.Join(faultsOf(q.GetTotals()), "; ")))
		}
		defer pages.tell(cmd, list.GetOlder())
		return write(cmd, *f, table, table)
	})
}

func newQueryStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status NAME",
		Short:   "Show a query's state and counts",
		Example: "  pawpaw query status time-by-city --config server/analyst.json\n  pawpaw query status time-by-city --config server/analyst.json --watch",
		Args:    takes(aName),
	}
	f := addFormat(cmd)
	watching := cmd.Flags().Bool("watch", false, "print it again whenever it changes, until the query ends")
	every := cmd.Flags().Duration("interval", 2*time.Second, "how often --watch asks")
	pages := addWindowPaging(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		if *watching {
			return watch(cmd, client, args[0], *f, *every, pages)
		}
		q, err := client.StatusPage(cmd.Context(), args[0], pages.page(*f == formatTable))
		if err != nil {
			return err
		}
		defer pages.tell(cmd, q.GetOlder())
		return writeStatus(cmd, *f, q)
	})
}

func count(n uint64) value.Value { return value.Int(int64(n)) }

// totals are a query's counts over all its runs.
type totals struct {
	Reports      uint64 `json:"reports"`
	ReleasesMade uint64 `json:"releasesMade"`
	Late         uint64 `json:"late"`
	Duplicate    uint64 `json:"duplicate"`
	Malformed    uint64 `json:"malformed"`
	Oversized    uint64 `json:"oversized"`
}

func totalOf(q *analystv1.Query) (t totals) {
	if t := q.GetTotals(); t != nil {
		return totals{t.GetReports(), t.GetReleasesMade(), t.GetLate(), t.GetDuplicate(), t.GetMalformed(), t.GetOversized()}
	}
	// An older server has no pages, and gives every run.
	for _, r := range q.GetRuns() {
		t.Reports += r.GetReports()
		t.ReleasesMade += uint64(r.GetReleasesMade())
		t.Late += r.GetLate()
		t.Duplicate += r.GetDuplicate()
		t.Malformed += r.GetMalformed()
		t.Oversized += r.GetOversized()
	}
	return t
}

// faultsOf returns what is wrong with any of a query's windows.
func faultsOf(t *analystv1.Totals) (faults []string) {
	if t.GetHeldUp() > 0 {
		faults = append(faults, "held up: "+t.GetTrouble())
	}
	if t.GetKeysLost() > 0 {
		faults = append(faults, fmt.Sprintf("keys lost: %d of %d windows", t.GetKeysLost(), t.GetWindows()))
	}
	if t.GetLow() {
		faults = append(faults, "low reports")
	}
	return faults
}

// noteOn returns what is out of the ordinary about a run, or "".
func noteOn(r *analystv1.Run) string {
	switch {
	case r.GetTrouble() != "":
		return "held up: " + r.GetTrouble()
	case r.GetFull():
		return "closed early: its open keys reached the server's cap"
	case r.GetUsualReports() > 0:
		return fmt.Sprintf("low: about %d reports are usual", r.GetUsualReports())
	}
	return ""
}

func writeStatus(cmd *cobra.Command, f format, q *analystv1.Query) error {
	runs := &render.Table{Columns: []string{"window_start", "state", "reports", "releases", "next_release", "closes", "late", "duplicate", "malformed", "oversized", "shards", "note", "mechanism", "threshold"}}
	for _, r := range q.GetRuns() {
		runs.Add(render.TimeIn(r.GetWindowStart(), q.GetTimeZone()), value.Text(render.State(r.GetState())), count(r.GetReports()), count(uint64(r.GetReleasesMade())),
			render.Time(r.GetNextRelease()), render.Time(r.GetCloses()), count(r.GetLate()), count(r.GetDuplicate()), count(r.GetMalformed()), count(r.GetOversized()),
			count(uint64(r.GetShards())), value.Text(noteOn(r)), value.Text(r.GetMechanism()), value.Int(r.GetThreshold()))
	}
	guarantee, t, all := render.NewGuarantee(q.GetGuarantee()), totalOf(q), q.GetTotals()
	warnings := render.NewWarnings(q.GetWarnings())
	defer writeWarnings(cmd, warnings)
	if f == formatTable {
		describeStatus(cmd, q, guarantee, t)
		if onlyRun(q) != nil {
			return nil
		}
		fmt.Fprintln(cmd.OutOrStdout())
	}
	return write(cmd, f, runs, struct {
		Name  string `json:"name"`
		State string `json:"state"`
		render.Guarantee
		totals
		MinReports  uint32           `json:"minReports"`
		Platform    string           `json:"platform"`
		OutputTable string           `json:"outputTable"`
		Windows     uint64           `json:"windows"`
		Expired     uint64           `json:"expired"`
		KeysLost    uint64           `json:"keysLost"`
		HeldUp      uint64           `json:"heldUp"`
		Older       string           `json:"older,omitempty"`
		Runs        *render.Table    `json:"runs"`
		Warnings    []render.Warning `json:"warnings"`
	}{
		q.GetName(), render.State(q.GetState()), guarantee, t, q.GetMinReports(), q.GetPlatform(), q.GetOutputTable(),
		max(all.GetWindows(), uint64(len(q.GetRuns()))), all.GetExpired(), all.GetKeysLost(), all.GetHeldUp(), q.GetOlder(), runs, warnings,
	})
}

// onlyRun returns nil unless the query has had just one.
func onlyRun(q *analystv1.Query) *analystv1.Run {
	if len(q.GetRuns()) != 1 || q.GetTotals().GetWindows()+q.GetTotals().GetExpired() > 1 {
		return nil
	}
	return q.GetRuns()[0]
}

func describeStatus(cmd *cobra.Command, q *analystv1.Query, g render.Guarantee, t totals) {
	w := cmd.OutOrStdout()
	fmt.Fprintf(w, "%s: %s\nreports: %d", render.Printable(q.GetName()), render.State(q.GetState()), t.Reports)
	if least := q.GetMinReports(); least > 0 {
		fmt.Fprintf(w, " (a release needs %d)", least)
	}
	fmt.Fprintf(w, "\nnot counted: %d late, %d duplicate, %d malformed, %d oversized\n", t.Late, t.Duplicate, t.Malformed, t.Oversized)
	if run := onlyRun(q); run != nil {
		if run.GetState() != q.GetState() {
			fmt.Fprintf(w, "its first window: %s\n", render.State(run.GetState()))
		}
		if note := noteOn(run); note != "" {
			fmt.Fprintln(w, render.Printable(note))
		}
		fmt.Fprintf(w, "releases: %d of at most %d\n", run.GetReleasesMade(), g.Releases)
		if run.GetWindowStart() != nil {
			fmt.Fprintf(w, "window: %s to %s\n", render.TimeIn(run.GetWindowStart(), q.GetTimeZone()), render.TimeIn(run.GetWindowEnd(), q.GetTimeZone()))
		}
		if run.GetNextRelease() != nil {
			fmt.Fprintf(w, "next release: %s\n", render.Time(run.GetNextRelease()))
		}
		if run.GetCloses() != nil && run.GetState() == analystv1.State_STATE_COLLECTING {
			fmt.Fprintf(w, "closes: %s\n", render.Time(run.GetCloses()))
		}
	} else if all := q.GetTotals(); all != nil {
		fmt.Fprintf(w, "windows: %d", all.GetWindows())
		if all.GetExpired() > 0 {
			fmt.Fprintf(w, " from %s on; %d more have expired, and are only in the counts above", render.TimeIn(all.GetOldest(), q.GetTimeZone()), all.GetExpired())
		}
		fmt.Fprintln(w)
		for _, fault := range faultsOf(all) {
			fmt.Fprintln(w, render.Printable(fault))
		}
	}
	fmt.Fprintf(w, "privacy: %s\n%s", g, g.NoiseLine())
	if g.Threshold > 1 {
		fmt.Fprintf(w, "threshold: %s\n", g.ThresholdText())
	}
	fmt.Fprintf(w, "platform: %s\noutput table: %s\n", render.Platform(q.GetPlatform()), render.Printable(q.GetOutputTable()))
}
