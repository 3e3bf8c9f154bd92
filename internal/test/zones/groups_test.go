package zones_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// groups has every package of the project, from the top. A package may import
// its own group and those below it.
var groups = [][]string{
	{"internal/test"},
	{"cmd", "evaluation"},
	{"internal/server"},
	{"examples"},
	{"internal/dryrun"},
	{"internal/present"},
	{"mobile"},
	{"internal/appconfig"},
	{"analyst", "device", "query"},
	{"internal/client"},
	{"internal/enclave"},
	{"internal/recipe"},
	{"internal/protocol"},
	{"proto", "trust"},
	{"internal/base"},
}

// startsAnEnclave is who may import the enclave, though more are above it.
var startsAnEnclave = []string{"internal/enclave", "cmd/pawpaw-enclave", "internal/server/serve", "internal/dryrun/simulate", "evaluation", "internal/test"}

func level(path string) int {
	return slices.IndexFunc(groups, func(group []string) bool { return under(path, group) })
}

func TestNoImportRunsUpwards(t *testing.T) {
	const format = `{{if and .Module .Module.Main}}{{.ImportPath}} {{join .Imports " "}}{{end}}`
	checked := 0
	for line := range strings.Lines(list(t, "...", format) + list(t, "cmd/pawpaw-enclave", format, "ego")) {
		var own []string
		for path := range strings.FieldsSeq(line) {
			if path, ok := strings.CutPrefix(path, pawtest.Module+"/"); ok {
				own = append(own, path)
			}
		}
		from := own[0]
		if level(from) < 0 {
			t.Errorf("%s is in no group", from)
		}
		for _, to := range own[1:] {
			if checked++; level(to) < level(from) {
				t.Errorf("%s imports %s, which is above it", from, to)
			}
			if under(to, []string{"internal/enclave"}) && !under(from, startsAnEnclave) {
				t.Errorf("%s imports %s, and must reach the enclave through its protocol", from, to)
			}
		}
	}
	if checked < 100 {
		t.Errorf("found only %d imports", checked)
	}
}

func TestEveryGroupSaysItsJob(t *testing.T) {
	dirs := pawtest.Must(filepath.Glob("../../*"))
	if len(dirs) > 10 {
		t.Errorf("internal has %d entries, and at most ten can be seen at a glance", len(dirs))
	}
	for _, dir := range append(dirs, "../../../cmd/pawpaw/internal") {
		if doc, err := os.ReadFile(filepath.Join(dir, "doc.go")); err != nil || !strings.Contains(string(doc), "may import") {
			t.Errorf("%s needs a doc.go that says its job and what it may import", dir)
		}
	}
}
