package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

func newDeviceInit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --dir DIR --config SERVER/device.json",
		Short: "Make a device",
		Long: `Makes an encrypted store, and writes the device's settings to DIR/settings.json.
Edit that file to change them later; it takes more settings than there are flags.

By default a device accepts centralDP and localDP, up to epsilon 2.`,
		Example: "  pawpaw device init --dir phone --config server/device.json --schema schema.sql\n" +
			"  pawpaw device init --dir phone --config server/device.json --allow-model noDP --attribute region=EU",
		Args: takes(),
	}
	dir := addDeviceDir(cmd)
	s := appconfig.Settings{Version: configfile.Version}
	var config, schemaFile string
	var models, attributes, retention []string
	f, g := cmd.Flags(), &s.Guardrails
	f.StringVar(&config, "config", "", "the server's device.json `file`"+required)
	f.StringVar(&schemaFile, "schema", "", "a `file` of CREATE TABLE statements; without one, import infers the tables")
	f.StringSliceVar(&models, "allow-model", nil, "also accept this privacy `model`: noDP, sampleAndThreshold or distributedDP")
	f.Float64Var(&g.MaxEpsilon, "max-epsilon", 0, "the largest epsilon of one query (default 2)")
	f.Float64Var(&g.MaxDelta, "max-delta", 0, "the largest delta of one query (default 1e-6)")
	f.Int64Var(&g.MinThreshold, "min-threshold", 0, "the smallest threshold to accept, in devices")
	f.BoolVar(&g.RequireOblivious, "require-oblivious", false, "refuse a query that is too wide for the enclave to sum obliviously")
	f.IntVar(&g.QueriesPerDay, "queries-per-day", 0, "the most answers in any 24 hours (default 100)")
	f.Float64Var(&g.DayEpsilon, "day-epsilon", 0, "the total epsilon that answers may ever take from one day's rows (default 10)")
	f.Float64Var(&g.BudgetEpsilon, "budget", 0, "use a rolling budget: the total epsilon of all answers in a period")
	f.Var(&g.BudgetPeriod, "budget-period", "the period of a rolling budget; 0s means 7d")
	f.StringSliceVar(&g.Barred, "bar", nil, "hide this `TABLE.COLUMN` from all queries")
	f.StringArrayVar(&attributes, "attribute", nil, "`NAME=VALUE`, to match against a query's eligibility")
	f.StringArrayVar(&retention, "retention", nil, "`TABLE=DURATION`, to keep a table's rows for less than 30d")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if _, err := os.Stat(dir.SettingsPath()); err == nil {
			return hint.With(fmt.Errorf("there is already a device in %s", dir.Path), "edit "+dir.SettingsPath()+" to change it")
		}
		if s.Server, err = loadServer(config); err != nil {
			return err
		}
		if schemaFile != "" {
			tables, err := readSchema(schemaFile)
			if err != nil {
				return err
			}
			s.Schema = schema.SQL(tables...)
		}
		if len(models) > 0 {
			g.Models = []device.Model{device.CentralDP, device.LocalDP}
		}
		for _, m := range models {
			g.Models = append(g.Models, device.Model(m))
		}
		if err := setPairs(&s, attributes, retention); err != nil {
			return usageError(cmd, err)
		}
		if err := dir.Create(cmd.Context(), s); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "made a device in %s; add rows with `pawpaw device import`\n", dir.Path)
		return nil
	}
	return cmd
}

func setPairs(s *appconfig.Settings, attributes, retention []string) error {
	s.Attributes, s.Retention = map[string][]string{}, map[string]duration.Duration{}
	for _, pair := range attributes {
		name, v, ok := strings.Cut(pair, "=")
		if !ok {
			return fmt.Errorf("--attribute %q is not NAME=VALUE", pair)
		}
		s.Attributes[name] = append(s.Attributes[name], v)
	}
	byTable, err := parseRetention(retention)
	for table, d := range byTable {
		s.Retention[table] = duration.Duration(d)
	}
	return err
}

func newDeviceRepair() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair --dir DIR",
		Short: "Replace the parts of a damaged store",
		Long: `Replaces whichever of the rows and the record of answers cannot be read. If that is the
record, every day so far counts as spent, because nobody knows what was left.`,
		Example: "  pawpaw device repair --dir phone",
		Args:    takes(),
	}
	dir := addDeviceDir(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := dir.Repair(cmd.Context()); err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), "the store can be used; `pawpaw device history` shows whether the budget was lost")
		return nil
	}
	return cmd
}
