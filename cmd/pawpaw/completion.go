package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
)

// addCompletions tells `pawpaw completion SHELL` what the arguments and flags of a command and those under it can be.
func addCompletions(cmd *cobra.Command) {
	for _, child := range cmd.Commands() {
		addCompletions(child)
	}
	formats := resultFormats
	if cmd.Flags().Lookup("plot") == nil {
		formats = formats[:slices.Index(formats, formatParquet)]
	}
	for flag, complete := range map[string]cobra.CompletionFunc{
		"format": words(formats...), "plot-kind": words(chartKinds...), "role": words("viewer", "analyst", "admin"),
		"roles": words(orchestrator.AllRoles...), "log-format": words("text", "json"),
		"config": filesEnding("json"), "schema": filesEnding("sql"), "plot": filesEnding("svg", "png"),
		"dir": cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	} {
		if cmd.Flags().Lookup(flag) != nil {
			_ = cmd.RegisterFlagCompletionFunc(flag, complete) // it fails only if the flag has its own
		}
	}
	switch use := strings.Fields(cmd.Use); {
	case cmd.HasSubCommands():
	case len(use) == 1:
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	case use[1] == "QUERY":
		cmd.ValidArgsFunction = filesEnding("yaml", "yml", "json")
	case use[1] == "FILE.sql":
		cmd.ValidArgsFunction = filesEnding("sql")
	case use[1] == "NAME" && cmd.Parent().Name() == "query":
		cmd.ValidArgsFunction = fromServer(queryNames)
	case use[0] == "revoke" && cmd.Parent().Name() == "enrolment":
		cmd.ValidArgsFunction = fromServer(enrolmentNames)
	case use[0] == "revoke":
		cmd.ValidArgsFunction = fromServer(tokenNames)
	}
}

func words(choices ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)
}

func filesEnding(extensions ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(extensions, cobra.ShellCompDirectiveFilterFileExt)
}

// fromServer completes a first argument, if --config comes before it. A shell has no place for an error.
func fromServer(list func(context.Context, *analyst.Client) []cobra.Completion) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		client, err := newClient(cmd.Flag("config").Value.String())
		if err != nil || len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), 5*time.Second)
		defer cancel()
		return list(ctx, client), cobra.ShellCompDirectiveNoFileComp
	}
}

func queryNames(ctx context.Context, client *analyst.Client) (names []cobra.Completion) {
	queries, _ := client.List(ctx)
	for _, q := range queries {
		names = append(names, cobra.CompletionWithDesc(render.Printable(q.GetName()), render.State(q.GetState())))
	}
	return names
}

func tokenNames(ctx context.Context, client *analyst.Client) (names []cobra.Completion) {
	tokens, _ := client.Tokens(ctx)
	for _, t := range tokens {
		names = append(names, cobra.CompletionWithDesc(render.Printable(t.GetName()), render.Printable(t.GetRole())))
	}
	return names
}

func enrolmentNames(ctx context.Context, client *analyst.Client) (names []cobra.Completion) {
	enrolments, _ := client.Enrolments(ctx)
	for _, e := range enrolments {
		names = append(names, render.Printable(e.GetName()))
	}
	return names
}
