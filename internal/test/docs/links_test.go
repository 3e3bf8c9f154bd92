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
	fenced      = regexp.MustCompile("(?ms)^```.*?^```")
	link        = regexp.MustCompile(`\]\(([^) ]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.+)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

func pages(tree fs.FS) []string {
	return slices.Concat(pawtest.Must(fs.Glob(tree, "*.md")), pawtest.Must(fs.Glob(tree, "*/*.md")))
}

func prose(tree fs.FS, page string) string {
	return fenced.ReplaceAllString(string(pawtest.Must(fs.ReadFile(tree, page))), "")
}

// anchors names a page's headings as GitHub does.
func anchors(text string) (names []string) {
	for _, m := range heading.FindAllStringSubmatch(text, -1) {
		names = append(names, strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return names
}

func TestEveryLinkResolves(t *testing.T) {
	tree, checked := os.DirFS(root), 0
	for _, page := range pages(tree) {
		for _, m := range link.FindAllStringSubmatch(prose(tree, page), -1) {
			if strings.Contains(m[1], "://") {
				continue
			}
			checked++
			file, anchor, _ := strings.Cut(m[1], "#")
			target := page
			if file != "" {
				target = path.Join(path.Dir(page), file)
			}
			if _, err := fs.Stat(tree, target); err != nil {
				t.Errorf("%s links to %s: %v", page, m[1], err)
			} else if anchor != "" && !slices.Contains(anchors(prose(tree, target)), anchor) {
				t.Errorf("%s links to %s, but there is no such heading", page, m[1])
			}
		}
	}
	if checked == 0 {
		t.Error("found no link")
	}
}
