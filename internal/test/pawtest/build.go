package pawtest

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"
)

// Module is the project's module path.
const Module = "github.com/pawpaw-fa/pawpaw"

// Build compiles some of the commands under cmd/ into dir.
func Build(dir string, commands ...string) error {
	args := []string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", dir + string(filepath.Separator)}
	for _, name := range commands {
		args = append(args, Module+"/cmd/"+name)
	}
	if out, err := exec.CommandContext(context.Background(), "go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	return nil
}

// Daemon returns the path of another project's server, which only root may have on its PATH.
func Daemon(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name)
	return ""
}
