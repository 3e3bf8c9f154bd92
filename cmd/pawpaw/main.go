// Command pawpaw runs private analytics over data that stays on devices.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	_ "time/tzdata" // a schedule may name a zone that the host lacks

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/version"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the program at once.
	context.AfterFunc(ctx, stop)
	if err := newRoot().ExecuteContext(ctx); err != nil {
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = errors.New("interrupted")
		}
		for line := range strings.Lines(err.Error()) {
			fmt.Fprintln(os.Stderr, render.Printable(strings.TrimSuffix(line, "\n")))
		}
		os.Exit(1)
	}
}

func newRoot() *cobra.Command {
	root := group("pawpaw", "Private analytics over data that stays on devices",
		newDemo(), newSimulate(), newServe(), newRelay(), newSchema(), newQuery(), newFleet(), newDevice(),
		newConsole(), newToken(), newEnrolment(), newAudit(), newAttest(), newStatus(), newBackup(), newRestore(), newIdentity(), newBuild(), newStatement(), newBench(), newVersion())
	root.Version = version.String()
	root.SetVersionTemplate("pawpaw {{.Version}}\n")
	root.Long = `Pawpaw runs an analyst's SQL on each device. An attested enclave sums the
encrypted answers, and releases only noised, thresholded totals.`
	root.Example = `  pawpaw demo
  pawpaw simulate query.yaml --data visits=visits.csv --device-col user`
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(usageError)
	addCompletions(root)
	return root
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, RunE: func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		var names []string
		for _, c := range commands {
			names = append(names, c.Name())
		}
		return hint.With(fmt.Errorf("%s has no command %q", cmd.CommandPath(), args[0]), hint.Nearest(args[0], names))
	}}
	// So that a misspelt command is reported as such, whatever flags follow it.
	parent.FParseErrWhitelist.UnknownFlags = true
	parent.AddCommand(commands...)
	return parent
}

func usageError(cmd *cobra.Command, err error) error {
	return hint.With(err, fmt.Sprintf("see `%s --help`", cmd.CommandPath()))
}

// takes checks a command's arguments against their names, and that its required flags are set.
func takes(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return usageError(cmd, fmt.Errorf("%s needs %s", cmd.CommandPath(), names[len(args)]))
		case len(args) > len(names):
			return usageError(cmd, fmt.Errorf("%s does not expect the argument %q", cmd.CommandPath(), args[len(names)]))
		}
		var missing []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if strings.HasSuffix(f.Usage, required) && (!f.Changed || f.Value.String() == "") {
				missing = append(missing, "--"+f.Name)
			}
		})
		if len(missing) > 0 {
			return usageError(cmd, fmt.Errorf("%s needs %s", cmd.CommandPath(), strings.Join(missing, " and ")))
		}
		return nil
	}
}

// required ends the usage of a flag that must be set.
const required = " (required)"

func warn(cmd *cobra.Command, warnings ...string) {
	for _, w := range warnings {
		if w != "" {
			cmd.PrintErrln("warning:", render.Printable(w))
		}
	}
}
