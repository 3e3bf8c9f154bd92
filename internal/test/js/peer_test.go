package js

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var wanted = flag.Bool("js", false, "test the TypeScript SDK, which needs Node and `npm ci && npm run build` in sdk/js")

// sdk returns the TypeScript SDK's folder, or skips the test.
func sdk(t testing.TB) string {
	t.Helper()
	if !*wanted {
		t.Skip("this needs Node; pass -js to run it, as .ci/run does")
	}
	dir := pawtest.Must(filepath.Abs("../../../sdk/js"))
	if _, err := os.Stat(filepath.Join(dir, "src/gen")); err != nil {
		t.Fatal("run `npm ci && npm run build` in sdk/js first")
	}
	return dir
}

// ask gives cases to the program sdk/js/test/peers/NAME.ts, and returns its answer to each.
func ask[Answer, Case any](t testing.TB, name string, cases []Case) (answers []Answer) {
	t.Helper()
	// A bundle starts and runs in a fraction of the time that the sources take under tsx.
	bundle := filepath.Join(t.TempDir(), name+".mjs")
	build := exec.CommandContext(t.Context(), "node_modules/.bin/esbuild", "test/peers/"+name+".ts", "--bundle", "--platform=node", "--format=esm", "--outfile="+bundle)
	build.Dir = sdk(t)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("bundling the peer %s: %v\n%s", name, err, out)
	}
	cmd := exec.CommandContext(t.Context(), "node", bundle)
	cmd.Env = append(os.Environ(), "NODE_PATH="+filepath.Join(build.Dir, "node_modules"))
	var said bytes.Buffer
	cmd.Dir, cmd.Stdin, cmd.Stderr = build.Dir, bytes.NewReader(pawtest.Must(json.Marshal(cases))), &said
	out, err := cmd.Output()
	if err != nil || said.Len() > 0 {
		t.Fatalf("the peer %s ended with %v, and said:\n%s", name, err, &said)
	}
	pawtest.OK(t, json.Unmarshal(out, &answers))
	if len(answers) != len(cases) {
		t.Fatalf("the peer %s gave %d answers to %d cases", name, len(answers), len(cases))
	}
	return answers
}
