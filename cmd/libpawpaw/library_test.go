package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func need(t *testing.T, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		pawtest.Missing(t, program)
	}
}

// run returns all that a program prints.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", program, err, out)
	}
	return strings.TrimSpace(string(out))
}

var buildLibrary = flag.Bool("library", false, "build the C library, and test it from C and Python")

func TestLibrary(t *testing.T) {
	if !*buildLibrary {
		t.Skip("a shared library has every package compiled again, which takes a minute; pass -library, as .ci/bindings does")
	}
	need(t, "gcc")
	t.Setenv("CGO_ENABLED", "1")
	library := filepath.Join(t.TempDir(), "libpawpaw.so")
	run(t, "go", "build", "-buildvcs=false", "-buildmode=c-shared", "-ldflags=-s -w", "-o", library, ".")
	t.Run("C", func(t *testing.T) { fromC(t, library) })
	t.Run("Python", func(t *testing.T) { fromPython(t, library) })
}

func fromC(t *testing.T, library string) {
	const schema = "CREATE TABLE visits (city TEXT, seconds INTEGER)"
	server := servertest.Start(t, schema, serve.Options{})
	server.Submit(`
name: exact
query:
  onDeviceQuery: SELECT city, SUM(seconds) AS seconds FROM visits GROUP BY city
  dimensionCols: [city]
  metricCols: {sum: [seconds]}
  bounds: {seconds: [0, 1000]}
  maxKeysPerDevice: 5
privacy: {noDP: {}}`)
	server.Submit("{name: private, query: {onDeviceQuery: SELECT 1}, privacy: {centralDP: {epsilon: 1}}}")
	settings := fmt.Sprintf(`{"version": 1, "server": %s, "schema": %q, "guardrails": {"models": ["centralDP", "noDP"], "sqlTime": "1m"}, "schedule": {"runLimit": "5m"}}`,
		pawtest.Must(os.ReadFile(filepath.Join(server.Options.Dir, serve.DeviceFile))), schema)

	program := filepath.Join(t.TempDir(), "check")
	run(t, "gcc", "-std=c11", "-Wall", "-Wextra", "-Werror", "-pedantic", "-pthread", "-I.", "-o", program, "testdata/check.c", library)
	// The library is a guest, so it must print nothing of its own.
	if out := run(t, program, t.TempDir(), settings); out != "done" {
		t.Errorf("the program printed %q, want only done", out)
	}
	var got []string
	for _, row := range server.Finish("exact").GetRows() {
		got = append(got, fmt.Sprintf("%s %g", value.FromProto(row.GetKey()[0]), row.GetEstimates()[1].GetValue()))
	}
	if want := []string{"Lagos 40", "Paris 100"}; !slices.Equal(got, want) {
		t.Errorf("the result is %q, want %q", got, want)
	}
}

// patient runs a Python program without the time limits that a loaded machine could reach.
const patient = `import functools, runpy, sys, pawpaw
pawpaw.Device = functools.partial(pawpaw.Device, guardrails={"sql_time": "1m"}, schedule={"run_limit": "5m"})
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")`

func fromPython(t *testing.T, library string) {
	need(t, "python3")
	server, relay := servertest.StartRelayed(t, "CREATE TABLE requests (network TEXT, ms INTEGER)", serve.Options{})
	server.Submit(string(pawtest.Must(os.ReadFile("../../examples/latency/sla.yaml"))))
	t.Setenv("APP_KEY", strings.Repeat("5a", 32))
	t.Setenv("PAWPAW_LIBRARY", library)
	t.Setenv("PYTHONPATH", "../../sdk/python/src")
	t.Setenv("PYTHONDONTWRITEBYTECODE", "1")
	args := []string{"-c", patient, "../../examples/python/app.py", filepath.Join(server.Options.Dir, serve.DeviceFile), t.TempDir()}
	// The entry would give a reason if the SQL had failed.
	if out, want := run(t, "python3", args...), "'latency-sla' answered"; out != want {
		t.Errorf("the app printed %q, want %q", out, want)
	}
	if got := server.Finish("latency-sla").GetReleases()[0].GetReports(); got != 1 {
		t.Errorf("the release counts %d reports, want 1", got)
	}

	relay.Replace(servertest.DeadRelay)
	out, _ := exec.CommandContext(t.Context(), "python3", append(args[:4:4], t.TempDir())...).CombinedOutput()
	if !strings.Contains(string(out), "the relay") {
		t.Errorf("with a dead relay the app printed %q", out)
	}

	t.Setenv("APP_KEY", strings.Repeat("a5", 32))
	out, err := exec.CommandContext(t.Context(), "python3", args...).CombinedOutput()
	if err == nil || !strings.Contains(string(out), "WrongKeyError: ") {
		t.Errorf("with another key the app printed %q with error %v, want an exception that names the key", out, err)
	}
}

// The C compiler checks the types of the functions that both sides have.
func TestHeaderExportsAndCheckHaveTheSameFunctions(t *testing.T) {
	names := func(file, pattern string) (found []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(pawtest.Must(os.ReadFile(file))), -1) {
			found = append(found, match[1])
		}
		slices.Sort(found)
		return slices.Compact(found)
	}
	exported := names("exports.go", `//export (\w+)`)
	for _, file := range []string{"pawpaw.h", "testdata/check.c"} {
		if got := names(file, `\b(pawpaw_\w+)\(`); len(got) == 0 || !slices.Equal(got, exported) {
			t.Errorf("%s has %q, and the library exports %q", file, got, exported)
		}
	}
}
