package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func newFleet() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fleet --config DIR/device.json --data TABLE=FILE... --device-col COLUMN",
		Short: "Check virtual devices in with a running server",
		Long: `Splits the files into one virtual device for each value of --device-col, and has each
answer the server's open queries once. It retries while the server is away, and
succeeds when every report is acknowledged.

Virtual devices accept any privacy setting. They remember nothing, so a second
run of this command counts as new devices.`,
		Example: "  pawpaw fleet --config server/device.json --data visits=visits.csv --device-col user",
		Args:    takes(),
	}
	var data fleetFlags
	data.add(cmd)
	f := addFormat(cmd)
	config := cmd.Flags().String("config", "", "the server's device.json `file`"+required)
	wait := cmd.Flags().Duration("wait", 2*time.Minute, "how long to keep trying a server that is away")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		server, err := loadServer(*config)
		if err != nil {
			return err
		}
		devices, err := data.load(cmd)
		if err != nil {
			return err
		}
		bar := progress.Start(cmd.ErrOrStderr(), "checking in", int64(devices.Devices))
		summary, err := devices.CheckIn(cmd.Context(), server, *wait, func() { bar.Add(1) })
		bar.Finish()
		acknowledged, all := summary.Acknowledged()
		if err != nil {
			if acknowledged > 0 {
				warn(cmd, fmt.Sprintf("%d reports were acknowledged before the failure", acknowledged))
			}
			return err
		}
		if warn(cmd, append(summary.Warnings, summary.Gaps.Warnings(devices.Devices)...)...); summary.Queries == 0 {
			warn(cmd, "no query is collecting; start one with `pawpaw query submit`")
		}
		if err := writeCheckIns(cmd, *f, checkIns{int64(devices.Devices), int64(all), int64(acknowledged), summary.Gaps.Failed(), summary.Gaps.Expired()}); err != nil || acknowledged == all {
			return err
		}
		var counts []string
		for _, receipt := range slices.Sorted(maps.Keys(summary.Receipts)) {
			counts = append(counts, fmt.Sprintf("%d %s", summary.Receipts[receipt], render.Words(receipt, "RECEIPT_")))
		}
		return hint.With(fmt.Errorf("not every report was acknowledged: %s", strings.Join(counts, ", ")), "see `pawpaw query list`")
	}
	return cmd
}

// checkIns is what `fleet` prints.
type checkIns struct {
	Devices      int64 `json:"devices"`
	Reports      int64 `json:"reports"`
	Acknowledged int64 `json:"acknowledged"`
	// The other formats leave these to the warnings.
	DevicesFailed int `json:"devicesFailed"`
	RowsExpired   int `json:"rowsExpired"`
}

func writeCheckIns(cmd *cobra.Command, f format, c checkIns) error {
	if f == formatTable {
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "%d devices checked in; %d of %d reports acknowledged\n", c.Devices, c.Acknowledged, c.Reports)
		return err
	}
	table := &render.Table{Columns: []string{"devices", "reports", "acknowledged"}}
	table.Add(value.Int(c.Devices), value.Int(c.Reports), value.Int(c.Acknowledged))
	return write(cmd, f, table, c)
}

func loadServer(path string) (device.Server, error) {
	server, err := device.LoadServer(path)
	return server, hint.With(err, "`pawpaw serve` writes device.json into its --dir")
}
