package main

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/devicedir"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// deviceCommand runs `pawpaw device`, and returns all that it printed.
func deviceCommand(ctx context.Context, t *testing.T, dir string, args ...string) string {
	var out bytes.Buffer
	root := newRoot()
	root.SetOut(&out)
	root.SetErr(&out)
	root.SetArgs(append([]string{"device", args[0], "--dir", dir}, args[1:]...))
	if err := root.ExecuteContext(ctx); err != nil {
		t.Errorf("device %v: %v", args, err)
	}
	return out.String()
}

func TestTheAgentAnswersQueriesAsTheyCome(t *testing.T) {
	server, dir := servertest.Start(t, "CREATE TABLE visits (city TEXT)", serve.Options{}), t.TempDir()
	deviceCommand(t.Context(), t, dir, "init", "--config", filepath.Join(server.Options.Dir, serve.DeviceFile))
	file := filepath.Join(t.TempDir(), "visits.csv")
	pawtest.OK(t, os.WriteFile(file, []byte("city\nLagos\n"), 0o600))
	deviceCommand(t.Context(), t, dir, "import", "--data", "visits="+file)
	phone := devicedir.Dir{Path: dir}
	settings := pawtest.Must(phone.Settings())
	settings.Schedule.MaxPeriod, settings.Schedule.RunsPerDay = duration.Duration(100*time.Millisecond), 1_000_000
	settings.Schedule.CPUPerDay, settings.Guardrails.SQLTime = duration.Duration(time.Hour), duration.Duration(20*time.Millisecond)
	pawtest.OK(t, configfile.Write(phone.SettingsPath(), settings))

	ctx, stop := context.WithCancel(t.Context())
	log := make(chan string, 1)
	go func() { log <- deviceCommand(ctx, t, dir, "run", "--agent") }()
	for _, name := range []string{"first", "second"} {
		server.Submit("{name: " + name + ", query: {onDeviceQuery: SELECT json(city) AS city FROM visits, dimensionCols: [city]}, privacy: {centralDP: {epsilon: 1}}}")
		pawtest.Eventually(t, "the agent answers", func() bool { return server.Status(name).GetRuns()[0].GetReports() == 1 })
	}
	// The SQL fails on the device's row, so its reports are empty. The owner may know that, and the log may not.
	history := deviceCommand(t.Context(), t, dir, "history")
	stop()
	if logged := <-log; !strings.Contains(logged, "msg=answered query=first") || strings.Contains(logged, "empty") || !strings.Contains(history, "empty") {
		t.Errorf("the log is\n%s\nand the history\n%s", logged, history)
	}
}

func TestImportWarnsOfTheSizeCap(t *testing.T) {
	server, dir := servertest.Start(t, "", serve.Options{}), t.TempDir()
	deviceCommand(t.Context(), t, dir, "init", "--config", filepath.Join(server.Options.Dir, serve.DeviceFile))
	phone := devicedir.Dir{Path: dir}
	settings := pawtest.Must(phone.Settings())
	settings.MaxBytes = 256 << 10
	pawtest.OK(t, configfile.Write(phone.SettingsPath(), settings))
	for _, rows := range []int{10, 300} {
		file := filepath.Join(t.TempDir(), "notes.csv")
		pawtest.OK(t, os.WriteFile(file, []byte("body\n"+strings.Repeat(strings.Repeat("x", 1000)+"\n", rows)), 0o600))
		if out := deviceCommand(t.Context(), t, dir, "import", "--data", "notes="+file); strings.Contains(out, "raise maxBytes") != (rows == 300) {
			t.Errorf("importing %d rows printed %q", rows, out)
		}
	}
}
