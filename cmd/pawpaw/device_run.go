package main

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/devicedir"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
)

func newDeviceRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run --dir DIR",
		Short: "Check a device in with its server",
		Long: `Checks in once, now: lists the open queries, verifies the enclave, answers those that
the guardrails allow, and sends any reports that are waiting.

With --agent it stays running, and checks in on the device's schedule.`,
		Example: "  pawpaw device run --dir phone\n  pawpaw device run --dir phone --agent",
		Args:    takes(),
	}
	dir, f := addDeviceDir(cmd), addFormat(cmd)
	agent := cmd.Flags().Bool("agent", false, "keep running, on the schedule in DIR/"+devicedir.SettingsFile)
	jwtFile := cmd.Flags().String("jwt-file", "", "enrol with the JWT in this `file`, which is read again each time")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := dir.Config()
		if err != nil {
			return err
		}
		if *jwtFile != "" {
			config.Login = func(context.Context) (string, error) {
				jwt, err := userfile.Read(*jwtFile, 16<<10)
				return strings.TrimSpace(string(jwt)), err
			}
		}
		return devicedir.Use(cmd.Context(), config, func(d *device.Device) error {
			if d.OptedOut() {
				warn(cmd, "the device is opted out, so it does not check in")
			}
			if *agent {
				return runAgent(cmd, d)
			}
			entries, err := d.CheckIn(cmd.Context())
			if len(entries) > 0 || *f != formatTable {
				err = errors.Join(err, writeEntries(cmd, *f, entries))
			} else if err == nil && !d.OptedOut() {
				cmd.PrintErrln("there is nothing new to answer")
			}
			if errors.Is(err, device.ErrDamaged) {
				return err
			}
			return hint.With(err, "run it again later; a sealed report is kept until the server acknowledges it")
		})
	}
	return cmd
}

func runAgent(cmd *cobra.Command, d *device.Device) error {
	log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
	observe := func(o device.Outcome, err error) {
		for _, e := range o.Entries {
			// Why a report was empty depends on the rows, and logs leave the device.
			if e.Status == device.Answered || e.Status == device.Pending {
				e.Reason = ""
			}
			log.Info(string(e.Status), "query", e.Query, "reason", e.Reason, "epsilonLeft", e.EpsilonLeft)
		}
		if err != nil {
			log.Warn("the check-in failed", "error", err)
		}
		log.Info("waiting", "until", o.Next.Format(time.RFC3339))
	}
	observe(d.RunIfDue(cmd.Context()))
	if err := d.Run(cmd.Context(), observe); cmd.Context().Err() == nil {
		return err
	}
	return nil
}
