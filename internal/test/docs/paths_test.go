package docs_test

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var (
	code = regexp.MustCompile("(?ms)^ *```.*?^ *```|^    [^\n]+|`[^`]+`")
	word = regexp.MustCompile(`[\w./-]+`)
	// The folders are listed, not read, so that a path is still checked once its folder is gone.
	inRepository = regexp.MustCompile(`^(\./)?(\.ci|analyst|cmd|deploy|device|docs|evaluation|examples|internal|mobile|proto|query|scripts|sdk|trust)(/|$)`)
	groupRow     = regexp.MustCompile("(?m)^\\| `([\\w/]+)` \\|[^|\n]+\\|([^|\n]+)\\|$")
	packageName  = regexp.MustCompile("`(\\w+)`")
)

// generated has the paths that exist only once a command has run.
var generated = []string{"evaluation/out"}

// repositoryPaths finds the paths in a page's backquotes and code blocks.
func repositoryPaths(text string) (paths []string) {
	for _, span := range code.FindAllString(text, -1) {
		for _, w := range word.FindAllString(span, -1) {
			if strings.Contains(w, "/") && inRepository.MatchString(w) {
				paths = append(paths, path.Clean(strings.TrimRight(w, ".")))
			}
		}
	}
	return paths
}

func TestPathsAreFoundInEveryKindOfCode(t *testing.T) {
	got := repositoryPaths("`internal/a.go`, `deploy/`, `server/pawpaw.db`, `query`, docs/prose and `go test\n./device/...`\n" +
		"```sh\ngo run ./cmd/b github.com/x/cmd/c\n```\n\n    go run ./evaluation\n")
	if want := []string{"internal/a.go", "deploy", "device", "cmd/b", "evaluation"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEveryPathExists(t *testing.T) {
	tree, checked := os.DirFS(root), 0
	for _, page := range pages(tree) {
		for _, name := range repositoryPaths(string(pawtest.Must(fs.ReadFile(tree, page)))) {
			checked++
			if _, err := fs.Stat(tree, name); err != nil && !slices.Contains(generated, name) {
				t.Errorf("%s names %s, which does not exist", page, name)
			}
		}
	}
	if checked == 0 {
		t.Error("found no path")
	}
}

func TestEveryListedPackageIsInItsGroup(t *testing.T) {
	tree, checked := os.DirFS(root), 0
	for _, row := range groupRow.FindAllStringSubmatch(prose(tree, "docs/architecture.md"), -1) {
		for _, name := range packageName.FindAllStringSubmatch(row[2], -1) {
			checked++
			if _, err := fs.Stat(tree, path.Join(row[1], name[1])); err != nil {
				t.Errorf("docs/architecture.md lists %s under %s, which has no such package", name[1], row[1])
			}
		}
	}
	if checked == 0 {
		t.Error("found no table of groups")
	}
}
