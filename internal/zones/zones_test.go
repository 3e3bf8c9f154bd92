// Package zones_test holds each part of Pawpaw to the imports of its trust zone.
package zones_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/pawtest"
)

// dependencies returns every package outside the standard library that some
// packages import at any depth. The project's own have their paths from its root.
func dependencies(t *testing.T, pattern string) []string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{end}}", pawtest.Module+"/"+pattern).Output()
	pawtest.OK(t, err)
	packages := strings.Fields(strings.ReplaceAll(string(out), pawtest.Module+"/", ""))
	if len(packages) < 5 {
		t.Fatalf("%s has only the dependencies %q", pattern, packages)
	}
	return packages
}

func under(path string, roots []string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return path == root || strings.HasPrefix(path, root+"/") })
}

// The enclave's list is of what it may import, so that nothing joins the trusted code unnoticed.
func TestEnclaveImportsOnlyWhatIsAudited(t *testing.T) {
	allowed := []string{
		"cmd/pawpaw-enclave", "trust", "internal/enclave", "internal/attest", "internal/plan", "internal/privacy",
		"internal/report", "internal/histogram", "internal/rpc", "internal/atomicfile",
		"proto/pawpaw/attest", "proto/pawpaw/enclave", "proto/pawpaw/plan",
		"connectrpc.com/connect/v2", "google.golang.org/protobuf", "golang.org/x/sys", "github.com/gofrs/flock",
		"github.com/cloudflare/circl", "golang.org/x/crypto",
		// Raft, and what it brings.
		"github.com/hashicorp", "github.com/armon/go-metrics", "github.com/fatih/color", "github.com/mattn/go-colorable", "github.com/mattn/go-isatty",
		// The noise library, and what it brings.
		"github.com/google/differential-privacy", "github.com/golang/glog", "gonum.org/v1/gonum", "golang.org/x/exp",
	}
	for _, path := range dependencies(t, "cmd/pawpaw-enclave") {
		if !under(path, allowed) {
			t.Errorf("the enclave imports %s", path)
		}
	}
}

func TestOtherZonesKeepApart(t *testing.T) {
	for pattern, barred := range map[string][]string{
		// glog registers flags, which a guest in another's app must not.
		"device/...":                {"internal/enclave", "internal/orchestrator", "internal/serve", "query", "github.com/golang/glog", "github.com/spf13"},
		"analyst/...":               {"internal/enclave", "internal/orchestrator", "device"},
		"internal/orchestrator/...": {"internal/enclave", "device"},
	} {
		for _, path := range dependencies(t, pattern) {
			if under(path, barred) {
				t.Errorf("%s imports %s", pattern, path)
			}
		}
	}
}
