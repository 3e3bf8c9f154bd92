package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// build copies the app to a module of its own, where it can reach nothing internal, and builds it stripped.
func build(t testing.TB) (program string) {
	const module = "github.com/pawpaw-fa/pawpaw"
	dir, checkout := t.TempDir(), pawtest.Must(filepath.Abs("../.."))
	read := func(name string) string { return string(pawtest.Must(os.ReadFile(filepath.Join(checkout, name)))) }
	// Starting from the checkout's own requirements spares `go mod tidy`, which needs the network.
	goMod := strings.Replace(read("go.mod"), "module "+module, "module example.com/app", 1) +
		fmt.Sprintf("\nrequire %[1]s v0.0.0\nreplace %[1]s => %[2]q\n", module, checkout)
	for name, content := range map[string]string{"go.mod": goMod, "go.sum": read("go.sum"), "main.go": read("examples/app/main.go")} {
		pawtest.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	program = filepath.Join(dir, "app.exe")
	cmd := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", program, ".")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	return program
}

func TestAppAnswersAQueryFromOutsideTheCheckout(t *testing.T) {
	program := build(t)
	server := servertest.Start(t, string(pawtest.Must(os.ReadFile("../latency/schema.sql"))), serve.Options{})
	server.Submit(string(pawtest.Must(os.ReadFile("../latency/sla.yaml"))))
	run := func(store, key string) (string, error) {
		cmd := exec.CommandContext(t.Context(), program, filepath.Join(server.Options.Dir, serve.DeviceFile), store)
		cmd.Env = append(os.Environ(), "APP_KEY="+key)
		out, err := cmd.CombinedOutput()
		return strings.TrimSpace(string(out)), err
	}

	first, second, key := t.TempDir(), t.TempDir(), strings.Repeat("5a", 32)
	const answered = `"latency-sla" answered`
	for i, step := range []struct{ store, want string }{{first, answered}, {first, ""}, {second, answered}} {
		if out, err := run(step.store, key); err != nil || out != step.want {
			t.Fatalf("run %d printed %q with error %v, want %q", i+1, out, err, step.want)
		}
	}
	if out, err := run(first, ""); err == nil || !strings.Contains(out, "key") {
		t.Errorf("with no key the app printed %q with error %v, want it to fail and name the key", out, err)
	}
	if got := server.Finish("latency-sla").GetReleases()[0].GetReports(); got != 2 {
		t.Errorf("the release counts %d reports, want one from each of 2 devices", got)
	}
}

// BenchmarkSize reports the stripped app's size, and fails if that is over the target.
func BenchmarkSize(b *testing.B) {
	const target = 18
	var megabytes float64
	for b.Loop() {
		megabytes = float64(pawtest.Must(os.Stat(build(b))).Size()) / 1e6
	}
	b.ReportMetric(megabytes, "MB")
	if megabytes > target {
		b.Errorf("the app has %.1f MB, over the target of %d", megabytes, target)
	}
}
