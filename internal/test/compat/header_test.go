package compat

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const header = "cmd/libpawpaw/pawpaw.h"

var (
	cNoise     = regexp.MustCompile(`(?s)/\*.*?\*/|//[^\n]*|#ifdef __cplusplus.*?#endif`)
	cDefine    = regexp.MustCompile(`(?m)^#define (\w+) (.+)`)
	cDirective = regexp.MustCompile(`(?m)^#.*`)
	cEnum      = regexp.MustCompile(`^enum \{((?: ?\w+ = [^,}]+,?)+) ?\}$`)
	cConstant  = regexp.MustCompile(`(\w+) = ([^,]+)`)
	cTypedef   = regexp.MustCompile(`^typedef [\w *]+\b(\w+)$`)
	cFunction  = regexp.MustCompile(`^[\w *]+\b(pawpaw_\w+)\(.*\)$`)
)

// headerBreaks has the C compiler check each of an old header's declarations against a
// new header. C allows a name to be declared again only with the same type.
func headerBreaks(t *testing.T, before, after string) error {
	if _, err := exec.LookPath("cc"); err != nil {
		pawtest.Missing(t, "a C compiler")
	}
	before = cNoise.ReplaceAllString(before, "")
	constants, probe := cDefine.FindAllStringSubmatch(before, -1), "#include \"pawpaw.h\"\n"
	for declaration := range strings.SplitSeq(cDirective.ReplaceAllString(before, ""), ";") {
		declaration = strings.Join(strings.Fields(declaration), " ")
		if m := cEnum.FindStringSubmatch(declaration); m != nil {
			constants = append(constants, cConstant.FindAllStringSubmatch(m[1], -1)...)
		} else if m := cTypedef.FindStringSubmatch(declaration); m != nil {
			probe += fmt.Sprintf("extern %s *has_%[1]s;\n%s;\n", m[1], declaration)
		} else if m := cFunction.FindStringSubmatch(declaration); m != nil {
			probe += fmt.Sprintf("enum { has_%s = sizeof &%[1]s };\n%s;\n", m[1], declaration)
		} else if declaration != "" {
			return fmt.Errorf("this test must learn to check the declaration %q", declaration)
		}
	}
	for _, m := range constants {
		probe += fmt.Sprintf("_Static_assert(%s == (%s), \"%[1]s has changed\");\n", m[1], m[2])
	}
	dir := t.TempDir()
	write(t, filepath.Join(dir, "pawpaw.h"), after)
	write(t, filepath.Join(dir, "released.c"), probe)
	_, err := command(dir, "cc", "-std=c11", "-fsyntax-only", "released.c")
	return err
}

func TestTheCLibraryLosesNothing(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		if err := headerBreaks(t, read(t, old.path(t, header)), read(t, today.path(t, header))); err != nil {
			t.Error(err)
		}
		// A header can declare a function that the library lacks.
		exports := func(b *build) (all []string) {
			for _, file := range pawtest.Must(filepath.Glob(b.path(t, "cmd/libpawpaw/*.go"))) {
				all = append(all, regexp.MustCompile(`(?m)^//export \w+`).FindAllString(read(t, file), -1)...)
			}
			return all
		}
		wantKept(t, "the library", exports(old), exports(today))
	})
}

func TestEachKindOfChangeToTheHeaderIsNoticed(t *testing.T) {
	before := read(t, today.path(t, header))
	pawtest.OK(t, headerBreaks(t, before, strings.ReplaceAll(before, "out_error", "renamed")+"void pawpaw_new(void);\n"))
	for _, change := range []struct{ from, to, named string }{
		{"PAWPAW_KEY_SIZE 32", "PAWPAW_KEY_SIZE 16", "PAWPAW_KEY_SIZE"},
		{"PAWPAW_BUSY = 6", "PAWPAW_BUSY = 99", "PAWPAW_BUSY"},
		{"PAWPAW_CLOSED = 2,", "", "PAWPAW_CLOSED"},
		{"uint64_t pawpaw_device", "uint32_t pawpaw_device", "pawpaw_device"},
		{"pawpaw_status", "pawpaw_code", "pawpaw_status"},
		{"pawpaw_forget(", "pawpaw_erase(", "pawpaw_forget"},
		{"int64_t unix_millis", "int32_t unix_millis", "pawpaw_append_at"},
	} {
		pawtest.WantError(t, headerBreaks(t, before, strings.ReplaceAll(before, change.from, change.to)), change.named)
	}
}
