package main

import (
	"errors"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

// format is the value of --format.
type format string

const (
	formatTable format = "table"
	formatCSV   format = "csv"
	formatJSON  format = "json"
)

func addFormat(cmd *cobra.Command) *format {
	f := formatTable
	cmd.Flags().Var(&f, "format", "table, csv or json")
	return &f
}

func (f *format) String() string { return string(*f) }
func (f *format) Type() string   { return "format" }

func (f *format) Set(s string) error {
	if !slices.Contains([]format{formatTable, formatCSV, formatJSON}, format(s)) {
		return errors.New("it must be table, csv or json")
	}
	*f = format(s)
	return nil
}

// write prints a table, or under --format json the document.
func write[T any](cmd *cobra.Command, f format, table *render.Table, document T) error {
	switch f {
	case formatJSON:
		return render.WriteJSON(cmd.OutOrStdout(), document)
	case formatCSV:
		if isTerminal(cmd.OutOrStdout()) {
			table = table.Inert()
		}
		return table.WriteCSV(cmd.OutOrStdout())
	default:
		return table.WriteText(cmd.OutOrStdout())
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
