package main

import (
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"pawpaw": main}) }

// TestScripts runs the sessions in testdata/script, each command as its own process.
// `await FILE` waits for a process in the background to make a file. `keep VAR` puts the last line of the last output in a variable.
// `address NAME...` sets each variable to a free HOST:PORT. A line that starts `[slow]` runs with the slow tests.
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
		Condition: func(name string) (bool, error) { return name == "slow" && pawtest.SlowWanted(), nil },
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"await": await, "witness": witness(t), "keep": keep, "address": address,
		},
	})
}

func address(ts *testscript.TestScript, _ bool, names []string) {
	for _, name := range names {
		ts.Setenv(name, pawtest.FreeAddress())
	}
}

func await(ts *testscript.TestScript, _ bool, args []string) {
	if !pawtest.Soon(func() bool { _, err := os.Stat(ts.MkAbs(args[0])); return err == nil }) {
		ts.Fatalf("gave up waiting for %s", args[0])
	}
}

func keep(ts *testscript.TestScript, _ bool, args []string) {
	output := strings.TrimSpace(ts.ReadFile("stdout"))
	ts.Setenv(args[0], output[strings.LastIndex(output, "\n")+1:])
}

// witness returns `witness NAME LOGKEY`, which starts one and sets $NAME_KEY and $NAME_URL.
func witness(t *testing.T) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, _ bool, args []string) {
		w := statementtest.StartWitness(t, args[0], args[1])
		ts.Setenv(args[0]+"_KEY", w.Key)
		ts.Setenv(args[0]+"_URL", w.URL)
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
