package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// commandLine lists a build's commands and flags, and apart from them the flags that must be given.
func commandLine(t *testing.T, b *build) (offered, required []string) {
	b.program(t, "pawpaw") // so that its packages are compiled only once
	overlay := filepath.Join(t.TempDir(), "overlay.json")
	write(t, overlay, encode(map[string]map[string]string{"Replace": {
		"cmd/pawpaw/zz_flags.go": today.path(t, "internal/test/compat/testdata/flags.go"),
	}}))
	for line := range strings.Lines(run(t, b.path(t, "."), "go", "run", "-overlay", overlay, "./cmd/pawpaw")) {
		if line = strings.TrimSpace(line); strings.Contains(line, " requires ") {
			required = append(required, line)
		} else {
			offered = append(offered, line)
		}
	}
	return offered, required
}

func TestTheCommandsKeepTheirFlags(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		offeredThen, requiredThen := commandLine(t, old)
		offered, required := commandLine(t, today)
		wantKept(t, "the command line", offeredThen, offered)
		for _, fact := range lost(required, requiredThen) {
			if name, _, _ := strings.Cut(fact, " requires "); slices.Contains(offeredThen, name) {
				t.Errorf("%s, and the release did not", fact)
			}
		}
	})
}

// The standard library's flags have no type to read, so this tries a value of each kind.
func TestTheEnclaveKeepsItsFlags(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		help := run(t, work, "sh", "-c", `"$0" --help 2>&1`, old.program(t, "pawpaw-enclave"))
		accepted := func(b *build) (lines []string) {
			for _, m := range regexp.MustCompile(`(?m)^  -(\S+)`).FindAllStringSubmatch(help, -1) {
				for _, value := range []string{"text", "-7", "0.5", "90s", "true", "a:1,b:2"} {
					// --help ends the program once the flag before it has been read.
					if _, err := command(work, b.program(t, "pawpaw-enclave"), "--"+m[1]+"="+value, "--help"); err == nil {
						lines = append(lines, "pawpaw-enclave --"+m[1]+"="+value)
					}
				}
			}
			return lines
		}
		wantKept(t, "the command line", accepted(old), accepted(today))
	})
}
