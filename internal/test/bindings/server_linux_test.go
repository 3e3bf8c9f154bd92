package bindings

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func read(path string) string { return string(pawtest.Must(os.ReadFile(path))) }

func write(t *testing.T, path, content string) {
	t.Helper()
	pawtest.OK(t, os.WriteFile(path, []byte(content), 0o600))
}

// command returns a process that ends with the test, even if that is killed.
func command(t *testing.T, env []string, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), env...), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// run returns what a program prints to standard output.
func run(t *testing.T, env []string, program string, args ...string) string {
	t.Helper()
	var complaints bytes.Buffer
	cmd := command(t, env, program, args...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", program, err, out, &complaints)
	}
	return strings.TrimSpace(string(out))
}

// A server is a `pawpaw serve` of its own process.
type server struct {
	t          *testing.T
	client     *analyst.Client
	deviceFile string
}

// startServer returns once devices are offered the queries.
func startServer(t *testing.T, schema string, queries ...string) *server {
	bin, dir, address := t.TempDir(), t.TempDir(), pawtest.FreeAddress()
	pawtest.OK(t, pawtest.Build(bin, "pawpaw"))
	// A long lease outlasts a stall of the machine.
	cmd := command(t, []string{"PAWPAW_DATABASE=", "PAWPAW_JOURNAL_DATABASES="}, filepath.Join(bin, "pawpaw"), "serve", "--dir", dir, "--listen", address, "--lease", "5m")
	cmd.Stderr = t.Output()
	pawtest.OK(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // it is killed

	s := &server{t: t, deviceFile: filepath.Join(dir, serve.DeviceFile)}
	devices := devicev1.NewDeviceServiceClient(rpc.NewClient(rpc.NewHTTPClient(-1), "http://"+address, "", rpc.MaxRunListBytes))
	awaitRuns := func(n int) {
		pawtest.Eventually(t, fmt.Sprintf("the server offers %d runs", n), func() bool {
			list, err := devices.ListRuns(t.Context(), &devicev1.ListRunsRequest{})
			return err == nil && len(list.GetRuns()) == n
		})
	}
	awaitRuns(0) // it writes its files before it answers
	s.client = pawtest.Must(analyst.New(pawtest.Must(analyst.LoadConfig(filepath.Join(dir, serve.AnalystFile)))))
	_, err := s.client.ApplySchema(t.Context(), "schema.sql", []byte(schema))
	pawtest.OK(t, err)
	for _, query := range queries {
		_, err := s.client.Submit(t.Context(), "query.yaml", []byte(query))
		pawtest.OK(t, err)
	}
	awaitRuns(len(queries))
	return s
}

// release closes a query that one device has answered, and returns its result, with a line for each row.
func (s *server) release(name string) string {
	s.t.Helper()
	var err error
	pawtest.Eventually(s.t, "the query is closed", func() bool { // closing twice is closing once
		_, err = s.client.Close(s.t.Context(), name)
		return !servertest.HeldUp(err)
	})
	pawtest.OK(s.t, err)
	result, err := s.client.Result(s.t.Context(), name, analyst.ResultOptions{})
	pawtest.OK(s.t, err)
	if got := result.GetReleases()[0].GetReports(); got != 1 {
		s.t.Errorf("the release of %s counts %d reports, want 1", name, got)
	}
	var lines []string
	for _, row := range result.GetRows() {
		var cells []string
		for _, key := range row.GetKey() {
			cells = append(cells, value.FromProto(key).String())
		}
		for _, estimate := range row.GetEstimates() {
			cells = append(cells, fmt.Sprintf("%.12g", estimate.GetValue()))
		}
		lines = append(lines, strings.Join(cells, " | "))
	}
	return strings.Join(lines, "\n")
}

func (s *server) want(name, want string) {
	s.t.Helper()
	if got := s.release(name); got != want {
		s.t.Errorf("the result of %s is\n%s\nwant\n%s", name, got, want)
	}
}
