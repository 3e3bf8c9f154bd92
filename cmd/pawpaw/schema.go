package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const configUsage = "the server's analyst.json `file`"

// withClient gives a command its --config flag, and runs it with a client.
func withClient(cmd *cobra.Command, run func(client *analyst.Client, args []string) error) *cobra.Command {
	path := cmd.Flags().String("config", "", configUsage+required)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		client, err := newClient(*path)
		if err != nil {
			return err
		}
		return run(client, args)
	}
	return cmd
}

func newClient(path string) (*analyst.Client, error) {
	config, err := analyst.LoadConfig(path)
	if err != nil {
		return nil, hint.With(err, "`pawpaw serve` writes analyst.json into its --dir")
	}
	return analyst.New(config)
}

func newSchema() *cobra.Command {
	return group("schema", "Tell the server which tables devices hold", newSchemaApply(), newSchemaList())
}

func newSchemaApply() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "apply FILE.sql",
		Short:   "Register CREATE TABLE statements",
		Long:    "Registers the file's tables, and replaces any of the same names. Queries are compiled\nagainst them. It changes nothing on devices, or in queries already submitted.",
		Example: "  pawpaw schema apply schema.sql --config server/analyst.json",
		Args:    takes("a schema file"),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, args []string) error {
		content, err := userfile.Read(args[0], schema.MaxBytes)
		if err != nil {
			return err
		}
		tables, err := client.ApplySchema(cmd.Context(), args[0], content)
		if err == nil && *f != formatTable {
			return writeTables(cmd, *f, tables)
		}
		for _, t := range tables {
			fmt.Fprintf(cmd.OutOrStdout(), "registered table %s, with %d columns\n", render.Printable(t.GetName()), len(t.GetColumns()))
		}
		return err
	})
}

func newSchemaList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the registered tables and their columns",
		Example: "  pawpaw schema list --config server/analyst.json",
		Args:    takes(),
	}
	f := addFormat(cmd)
	return withClient(cmd, func(client *analyst.Client, _ []string) error {
		tables, err := client.Tables(cmd.Context())
		if err != nil {
			return err
		}
		return writeTables(cmd, *f, tables)
	})
}

func writeTables(cmd *cobra.Command, f format, tables []*analystv1.Table) error {
	out := &render.Table{Columns: []string{"table", "column", "type"}}
	for _, t := range tables {
		for _, c := range t.GetColumns() {
			out.Add(value.Text(t.GetName()), value.Text(c.GetName()), value.Text(c.GetType()))
		}
	}
	return write(cmd, f, out, out)
}
