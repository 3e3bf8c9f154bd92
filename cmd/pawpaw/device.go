package main

import (
	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/devicedir"
)

func newDevice() *cobra.Command {
	return group("device", "Run a real device, with its store on disk",
		newDeviceInit(), newDeviceImport(), newDeviceRun(), newDeviceHistory(), newDeviceForget(),
		newDeviceOpt("opt-out", "Stop recording and answering, and drop unsent reports", true),
		newDeviceOpt("opt-in", "Undo opt-out", false), newDeviceRepair())
}

func addDeviceDir(cmd *cobra.Command) *devicedir.Dir {
	var d devicedir.Dir
	cmd.Flags().StringVar(&d.Path, "dir", "", "the device's `directory`"+required)
	cmd.Flags().StringVar(&d.Key, "key-file", "", "the `file` of the store's key (default DIR/"+devicedir.KeyFile+"); keep it elsewhere to protect the store")
	return &d
}
