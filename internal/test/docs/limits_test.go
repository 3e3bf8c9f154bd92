// Package docs_test keeps the docs' limits, links and paths true.
package docs_test

import (
	"go/ast"
	"go/build"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const root = "../../.."

// onlyTime imports the one package that the limits are written with.
type onlyTime struct{ types.Importer }

func (i onlyTime) Import(path string) (*types.Package, error) {
	if path != "time" {
		return nil, os.ErrNotExist
	}
	return i.Importer.Import(path)
}

// declarations reads a package's source, because most limits are not exported.
func declarations(dir string, imports types.Importer) *types.Scope {
	set := token.NewFileSet()
	var files []*ast.File
	for _, path := range pawtest.Must(filepath.Glob(filepath.Join(root, dir, "*.go"))) {
		if !strings.HasSuffix(path, "_test.go") {
			files = append(files, pawtest.Must(parser.ParseFile(set, path, nil, parser.SkipObjectResolution)))
		}
	}
	config := types.Config{Importer: imports, IgnoreFuncBodies: true, Error: func(error) {}}
	checked, _ := config.Check(dir, set, files, nil) // the missing imports are errors
	return checked.Scope()
}

func TestThePageOfLimitsIsTrue(t *testing.T) {
	units := map[string]float64{
		"": 1, "bytes": 1, "times": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30,
		"seconds": float64(time.Second), "days": float64(24 * time.Hour),
	}
	page := string(pawtest.Must(os.ReadFile(filepath.Join(root, "docs", "limits.md"))))
	stated := regexp.MustCompile(`([0-9][-0-9,.e]*) (?:(\w+) )?<!-- ([\w/]+)\.(\w+) -->`).FindAllStringSubmatch(page, -1)
	if len(stated) == 0 || len(stated) != strings.Count(page, "<!--") {
		t.Fatalf("only %d of the page's comments follow a figure", len(stated))
	}
	// A test that is built with -trimpath does not know where Go is.
	build.Default.GOROOT = strings.TrimSpace(string(pawtest.Must(exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output())))
	imports, packages := onlyTime{importer.Default()}, map[string]*types.Scope{}
	for _, m := range stated {
		figure, unit, dir, name := m[1], m[2], m[3], m[4]
		if packages[dir] == nil {
			packages[dir] = declarations(dir, imports)
		}
		c, ok := packages[dir].Lookup(name).(*types.Const)
		if !ok {
			t.Errorf("%s has no constant %s", dir, name)
			continue
		}
		got, _ := constant.Float64Val(constant.ToFloat(c.Val()))
		if want := pawtest.Must(strconv.ParseFloat(strings.ReplaceAll(figure, ",", ""), 64)) * units[unit]; got != want {
			t.Errorf("%s.%s is %s, but docs/limits.md says %s %s", dir, name, c.Val(), figure, unit)
		}
	}
}
