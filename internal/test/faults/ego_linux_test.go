package faults

import (
	"bufio"
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// EGo is not here, so a script stands in that, like it, runs the enclave as a child and passes no signal on.
func TestTheSGXScriptStopsTheEnclave(t *testing.T) {
	dir := t.TempDir()
	pawtest.OK(t, os.WriteFile(filepath.Join(dir, "ego"), []byte("#!/bin/sh\nshift\n\"$@\"\nexit $?\n"), 0o700))
	run := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), "../../../deploy/sgx/run", args...)
		cmd.Env = append(cmd.Environ(), "PATH="+dir+":"+os.Getenv("PATH"))
		return cmd
	}
	cmd := run(filepath.Join(bin, "pawpaw-enclave"), "--dir", dir, "--listen", pawtest.FreeAddress())
	log := bufio.NewReader(pawtest.Must(cmd.StderrPipe()))
	pawtest.OK(t, cmd.Start())
	if line, _ := log.ReadString('\n'); !strings.Contains(line, "listening") {
		t.Fatalf("the enclave said %q", line)
	}
	pawtest.OK(t, cmd.Process.Signal(syscall.SIGTERM))
	pawtest.Must(io.ReadAll(log)) // it ends once the enclave, which holds the pipe too, has gone
	pawtest.OK(t, cmd.Wait())

	cmd = run("sh", "-c", "exit 139")
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 139 || !bytes.Contains(out, []byte("nil pointer")) {
		t.Errorf("an enclave that died in silence gave %v: %s", cmd.ProcessState, out)
	}
}
