package main

import (
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"pawpaw": main}) }

// TestScripts runs the sessions in testdata/script, each command as its own process.
// `await FILE` waits for a process in the background to make a file.
func TestScripts(t *testing.T) {
	bin := t.TempDir()
	pawtest.OK(t, pawtest.Build(bin, "pawpaw-enclave"))
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", env.Getenv("PATH")+string(os.PathListSeparator)+bin)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"await": await,
		},
	})
}

func await(ts *testscript.TestScript, _ bool, args []string) {
	if !pawtest.Soon(func() bool { _, err := os.Stat(ts.MkAbs(args[0])); return err == nil }) {
		ts.Fatalf("gave up waiting for %s", args[0])
	}
}

func TestEveryCommandHasHelpAndAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Short == "" {
			t.Errorf("%s has no summary", cmd.CommandPath())
		}
		if !cmd.HasSubCommands() && !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example of itself", cmd.CommandPath())
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(newRoot())
}
