package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/publisher"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

func newStatementMonitor() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "monitor LOG --app FILE",
		Short: "List all that a publisher has ever endorsed, and detect a split log",
		Long: `LOG is a directory or a URL. Anyone who has the app's device.json can run this.

It fails, and keeps the evidence, if the log has shrunk or differs from what it was at the
last run, or from what others were shown. It also fails if it cannot read any of those,
or if too few witnesses have cosigned the log.`,
		Example: "  pawpaw statement monitor https://updates.example.com/app --app app.json --server https://pawpaw.example.com",
		Args:    takes("the log's directory or URL"),
	}
	var m publisher.Monitor
	f := cmd.Flags()
	path := f.String("app", "", appUsage+required)
	f.StringVar(&m.StateFile, "state", "monitor.json", "the `file` that keeps the last checkpoint")
	f.StringArrayVar(&m.Proofs, "proof", nil, "compare with the proof or checkpoint in this `file`, or at this URL, such as a mirror")
	f.StringArrayVar(&m.Servers, "server", nil, "compare with what the server at this `URL` gives devices")
	f.StringArrayVar(&m.Copies, "copy", nil, "compare with the copy of the log at this `URL`, or in this directory")
	check := f.Bool("check", false, "also fail if an entry since the last run is flagged, or the newest statement has expired")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if m.App, err = publisher.LoadApp(*path); err != nil {
			return err
		}
		m.Log, m.Now = args[0], time.Now()
		report, err := m.Run(cmd.Context())
		describeLog(cmd.OutOrStdout(), report)
		if warn(cmd, report.Warnings...); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "the log agrees with all that it was compared with; entries: %d, new: %d\n", report.Size, report.Size-report.Known)
		if *check && report.Alarms() > 0 {
			return fmt.Errorf("new flags and expired statements: %d", report.Alarms())
		}
		return nil
	}
	return cmd
}

func describeLog(w io.Writer, r publisher.Report) {
	for _, s := range r.Statements {
		fresh := ""
		if s.Index >= r.Known {
			fresh = " (new)"
		}
		fmt.Fprintf(w, "entry %d: statement %d, issued %s, expires %s%s\n", s.Index, s.Number, s.Issued.Format(time.RFC3339), s.Expires.Format(time.RFC3339), fresh)
		for _, change := range s.Changes {
			fmt.Fprintln(w, " ", render.Printable(change))
		}
		for _, flag := range s.Flags {
			fmt.Fprintln(w, "  FLAG:", render.Printable(flag))
		}
	}
	if more := r.StrayCount - int64(len(r.Strays)); more > 0 {
		fmt.Fprintf(w, "FLAG: %d entries before these are not statements either\n", more)
	}
	for _, s := range r.Strays {
		fmt.Fprintf(w, "entry %d: FLAG: it cannot be read as a statement: %s\n", s.Index, render.Printable(s.Why))
	}
}
