package main

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/query"
)

func newQueryNew() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new --sql SQL",
		Short: "Write a first query file from a SELECT",
		Long: `Prints a query file for some SQL, with a comment on each choice. Text and what the SQL
groups by become dimensions, and the other numbers metrics.

The tables are the server's with --config, or a file's with --schema. With neither,
the columns' types are guessed.`,
		Example: "  pawpaw query new --sql 'SELECT city, AVG(ms) AS ms FROM visits GROUP BY city' --schema schema.sql > visits.yaml\n" +
			"  pawpaw query new --sql - --config server/analyst.json < report.sql",
		Args: takes(),
	}
	sql := cmd.Flags().String("sql", "", "the `SELECT` that each device is to run, or - for standard input"+required)
	name := cmd.Flags().String("name", "", "the query's `name` (default: from the table and the dimensions)")
	config := cmd.Flags().String("config", "", configUsage)
	schemaFile := cmd.Flags().String("schema", "", "a `file` of CREATE TABLE statements")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var tables []schema.Table
		switch {
		case *config != "" && *schemaFile != "":
			return usageError(cmd, errors.New("pawpaw query new takes --config or --schema, not both"))
		case *config != "":
			tables, err = registeredTables(cmd, *config)
		case *schemaFile != "":
			tables, err = readSchema(*schemaFile)
		}
		if err != nil {
			return err
		}
		if *sql == "-" {
			piped, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), query.MaxBytes))
			if *sql = string(piped); err != nil {
				return err
			}
		}
		file, err := query.Draft(cmd.Context(), *name, *sql, schema.SQL(tables...))
		if err == nil {
			_, err = cmd.OutOrStdout().Write(file)
		}
		return err
	}
	return cmd
}

func registeredTables(cmd *cobra.Command, config string) (tables []schema.Table, err error) {
	client, err := newClient(config)
	if err != nil {
		return nil, err
	}
	listed, err := client.Tables(cmd.Context())
	for _, t := range listed {
		table := schema.Table{Name: t.GetName()}
		for _, c := range t.GetColumns() {
			table.Columns = append(table.Columns, schema.Column{Name: c.GetName(), Type: schema.Affinity(c.GetType())})
		}
		tables = append(tables, table)
	}
	return tables, err
}
