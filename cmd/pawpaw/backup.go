package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

func newBackup() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup BACKUP --dir DIR",
		Short: "Copy a one-machine server, even while it runs",
		Long: `Copies the database, the config files and the platform key into the new directory BACKUP.
It leaves out the keeper, because an old copy of that would allow a second release.`,
		Example: "  pawpaw backup backups/monday --dir server",
		Args:    takes("a directory for the backup"),
	}
	dir := cmd.Flags().String("dir", "", "the server's `directory`"+required)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := serve.Backup(cmd.Context(), *dir, args[0]); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "backed up to %s; it holds tokens and keys, so keep it private\n", args[0])
		return nil
	}
	return cmd
}

func newRestore() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore BACKUP --dir DIR",
		Short: "Put a backup into a stopped server's directory",
		Long: `Replaces the database, and keeps the old one beside it. Reports that were acknowledged
after the backup are lost. Open queries go on only if DIR still has their keeper.`,
		Example: "  pawpaw restore backups/monday --dir server",
		Args:    takes("the backup's directory"),
	}
	dir := cmd.Flags().String("dir", "", "the server's `directory`"+required)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		aside, err := serve.Restore(cmd.Context(), args[0], *dir, time.Now())
		if aside != "" {
			fmt.Fprintln(cmd.OutOrStdout(), "the old database is now", aside)
		}
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "restored %s; start it with `pawpaw serve`\n", *dir)
		}
		return err
	}
	return cmd
}
