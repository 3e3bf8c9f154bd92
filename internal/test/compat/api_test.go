package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestThePublicPackagesLoseNothing(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		for _, change := range apiBreaks(t, old.path(t, "."), today.path(t, ".")) {
			// This was a main package, which no program could import. `--compare` does its job.
			if change != "package "+pawtest.Module+"/examples/ab-test/difference: removed" {
				t.Error(change)
			}
		}
	})
}

var addedMethod = regexp.MustCompile(`^(\./proto/\S+)\.(\w+Service)(?:Client|Handler)\.(\w+): added$`)

// apiBreaks returns what apidiff finds incompatible between two copies of the module, except new RPCs.
//
// A new RPC adds a method to its service's generated interfaces. Callers are not affected, nor are
// types that embed the interface or Unimplemented...Handler, which is generated for this purpose. So a
// new method passes only if that type has gained it too. Any other interface may not grow.
func apiBreaks(t *testing.T, before, after string) (breaks []string) {
	var exports []string
	for _, dir := range []string{before, after} {
		exports = append(exports, filepath.Join(t.TempDir(), "api"))
		run(t, dir, need(t, apidiff), "-m", "-w", exports[len(exports)-1], pawtest.Module)
	}
	changes := func(flags ...string) (list []string) {
		for line := range strings.Lines(run(t, after, need(t, apidiff), slices.Concat(flags, exports)...)) {
			if change, ok := strings.CutPrefix(strings.TrimSpace(line), "- "); ok {
				list = append(list, change)
			}
		}
		return list
	}
	all := changes("-m")
	for _, change := range changes("-m", "-incompatible") {
		if m := addedMethod.FindStringSubmatch(change); m == nil || !slices.Contains(all, m[1]+".Unimplemented"+m[2]+"Handler."+m[3]+": added") {
			breaks = append(breaks, change)
		}
	}
	return breaks
}

func TestANewRPCIsTheOnlyWayForAnInterfaceToGrow(t *testing.T) {
	isSlow(t)
	module := func(rpc, other string) string {
		dir := t.TempDir()
		write(t, filepath.Join(dir, "go.mod"), "module "+pawtest.Module+"\ngo 1.26\n")
		write(t, filepath.Join(dir, "proto/a/a.go"), "package a\n"+
			"type AServiceClient interface{ "+rpc+"() }\ntype AServiceHandler interface{ "+rpc+"() }\n"+
			"type UnimplementedAServiceHandler struct{}\nfunc (UnimplementedAServiceHandler) "+rpc+"() {}\n"+
			"type BServiceHandler interface{ "+other+" }\n")
		return dir
	}
	got := apiBreaks(t, module("Old", ""), module("New", "New()"))
	want := []string{
		"./proto/a.AServiceClient.Old: removed", "./proto/a.AServiceHandler.Old: removed",
		"./proto/a.BServiceHandler.New: added", "./proto/a.UnimplementedAServiceHandler.Old: removed",
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("got the breaks %q, want %q", got, want)
	}
}

func TestTheProtocolLosesNothing(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		// The strictest rules are named here, so that no buf.yaml can relax them.
		run(t, today.path(t, "proto"), need(t, buf), "breaking", "--against", old.path(t, "proto"), "--config", `{"version": "v2", "breaking": {"use": ["FILE"]}}`)
	})
}
