package compat

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var slow = flag.Bool("releases", false, "build each release, and check today's code against it")

// The tools are installed on their own, so that they stay out of go.mod.
var (
	apidiff = tool("golang.org/x/exp/cmd/apidiff", "v0.0.0-20261211212107-2c960c75c82f")
	buf     = tool("github.com/bufbuild/buf/cmd/buf", "v1.75.0")
)

var (
	// work holds what the tests share: the releases' files, and all programs.
	work     string
	checkout = pawtest.Must(filepath.Abs("../../.."))
	today    = newBuild("today", func() (string, error) { return checkout, nil })
	released = map[string]*build{}
)

func TestMain(m *testing.M) {
	work = pawtest.Must(os.MkdirTemp("", "pawpaw-compat-"))
	for _, commit := range releases {
		released[commit] = newBuild(fmt.Sprintf("%.7s", commit), func() (string, error) { return extract(commit) })
	}
	m.Run()
	if err := os.RemoveAll(work); err != nil {
		panic(err)
	}
}

// isSlow skips a test unless it is asked for, and otherwise runs it beside the others.
func isSlow(t *testing.T) {
	if !*slow {
		t.Skip("this builds releases and tools; run it with: go test ./internal/test/compat -releases")
	}
	t.Parallel()
}

// forEachRelease runs a slow check once for each release.
func forEachRelease(t *testing.T, check func(t *testing.T, old *build)) {
	isSlow(t)
	for _, commit := range releases {
		t.Run(released[commit].name, func(t *testing.T) {
			switch shallow, _ := command(checkout, "git", "rev-parse", "--is-shallow-repository"); {
			case inHistory(commit):
				check(t, released[commit])
			case inHistory(releases[0]) && strings.TrimSpace(shallow) == "false":
				t.Fatalf("the history is whole, and has no commit %s", commit)
			default:
				t.Skipf("this copy lacks the history to build the release %.7s; use a full clone", commit)
			}
		})
	}
}

func inHistory(commit string) bool {
	_, err := command(checkout, "git", "cat-file", "-e", commit+"^{commit}")
	return err == nil
}

func extract(commit string) (string, error) {
	dir := filepath.Join(work, "source-"+commit)
	if _, err := command(checkout, "git", "archive", "--output", dir+".tar", commit); err != nil {
		return "", err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return "", err
	}
	_, err := command(dir, "tar", "-xf", dir+".tar")
	return dir, err
}

// A build is one version of Pawpaw. Its files and programs are made when first needed.
type build struct {
	name        string
	source, bin func() (string, error)
}

func newBuild(name string, source func() (string, error)) *build {
	b := &build{name: name, source: sync.OnceValues(source)}
	b.bin = sync.OnceValues(func() (string, error) {
		bin := filepath.Join(work, "bin-"+name) + string(filepath.Separator)
		dir, err := b.source()
		if err == nil {
			_, err = command(dir, "go", "build", "-buildvcs=false", "-o", bin, "./cmd/pawpaw", "./cmd/pawpaw-enclave", "./examples/app")
		}
		return bin, err
	})
	return b
}

// path returns where one of the build's source files is.
func (b *build) path(t *testing.T, name string) string {
	t.Helper()
	return filepath.Join(need(t, b.source), name)
}

func (b *build) program(t *testing.T, name string) string {
	t.Helper()
	return filepath.Join(need(t, b.bin), name)
}

func tool(pkg, version string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		_, err := command(work, "env", "GOBIN="+work, "go", "install", pkg+"@"+version)
		return filepath.Join(work, path.Base(pkg)), err
	})
}

func need(t *testing.T, made func() (string, error)) string {
	t.Helper()
	name, err := made()
	pawtest.OK(t, err)
	return name
}

// command returns what a program prints. An error has all that it said.
func command(dir, program string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(context.Background(), program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &stdout, &stderr
	cmd.Env = environment(cmd)
	if err := cmd.Run(); err != nil {
		return stdout.String(), errors.Join(
			fmt.Errorf("%s %s: %w", strings.TrimPrefix(program, work+"/"), strings.Join(args, " "), err),
			errors.New(strings.TrimSpace(stdout.String()+stderr.String())))
	}
	return stdout.String(), nil
}

// environment keeps a developer's own database and workspace out of the tests.
func environment(cmd *exec.Cmd) []string {
	return append(cmd.Environ(), "PAWPAW_DATABASE=", "GOWORK=off", "BUF_CACHE_DIR="+filepath.Join(work, "buf-cache"))
}

func run(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	out, err := command(dir, program, args...)
	pawtest.OK(t, err)
	return out
}

func read(t *testing.T, name string) string {
	t.Helper()
	content, err := os.ReadFile(name)
	pawtest.OK(t, err)
	return string(content)
}

func write(t *testing.T, name, content string) {
	t.Helper()
	pawtest.OK(t, os.MkdirAll(filepath.Dir(name), 0o700))
	pawtest.OK(t, os.WriteFile(name, []byte(content), 0o600))
}
