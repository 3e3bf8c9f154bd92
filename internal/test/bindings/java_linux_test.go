package bindings

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var generated = flag.String("generated", "", "run the Java that gobind wrote to this `directory`, which is in a module that has golang.org/x/mobile")

func TestJavaAnswers(t *testing.T) {
	if *generated == "" {
		t.Skip("this needs gobind's output; .ci/bindings makes it, and passes -generated")
	}
	jdk, dir := findJDK(t), t.TempDir()
	buildJNI(t, jdk, filepath.Join(dir, "libgojni.so"))
	sources := append(pawtest.Must(filepath.Glob(filepath.Join(*generated, "java/*/*.java"))), "testdata/android/Context.java", "testdata/Check.java")
	run(t, nil, filepath.Join(jdk, "bin/javac"), append([]string{"-encoding", "UTF-8", "-d", dir}, sources...)...)

	const schema = "CREATE TABLE visits (city TEXT, seconds INTEGER)"
	s := startServer(t, schema, `
name: exact
query:
  onDeviceQuery: SELECT city, SUM(seconds) AS seconds FROM visits WHERE city <> 'Αθήνα 🏛' GROUP BY city
  dimensionCols: [city]
  metricCols: {sum: [seconds]}
  bounds: {seconds: [0, 1000]}
  maxKeysPerDevice: 5
privacy: {noDP: {}}`, "{name: private, query: {onDeviceQuery: SELECT 1}, privacy: {centralDP: {epsilon: 1}}}")
	settings := fmt.Sprintf(`{"version": 1, "server": %s, "schema": %q, "guardrails": {"models": ["centralDP", "noDP"], "sqlTime": "1m"}, "schedule": {"runLimit": "5m"}}`,
		read(s.deviceFile), schema)
	if out := run(t, nil, filepath.Join(jdk, "bin/java"), "-XX:-UsePerfData", "-XX:ErrorFile="+filepath.Join(dir, "crash.log"), "-Djava.library.path="+dir, "-cp", dir, "Check", t.TempDir(), settings); !strings.HasSuffix(out, "done") {
		t.Errorf("the program printed %q, want done", out)
	}
	s.want("exact", "São Paulo | 1 | 100\n東京 🐾 | 1 | 40")
	s.release("private")
}

// findJDK returns the home of one that has JNI's headers. The java on the PATH may be only a runtime, or a wrapper.
func findJDK(t *testing.T) string {
	homes := []string{os.Getenv("JAVA_HOME"), "/usr/lib/jvm/default-java"}
	if javac, err := exec.LookPath("javac"); err == nil {
		homes = append(homes, filepath.Dir(filepath.Dir(pawtest.Must(filepath.EvalSymlinks(javac)))))
	}
	for _, home := range homes {
		lacks := func(file string) bool { _, err := os.Stat(filepath.Join(home, file)); return err != nil }
		if home != "" && !slices.ContainsFunc([]string{"bin/java", "bin/javac", "include/jni.h"}, lacks) {
			return home
		}
	}
	pawtest.Missing(t, "a JDK, such as Debian's default-jdk-headless")
	return ""
}

// buildJNI compiles for this machine what gobind wrote for Android. All that it needs of the NDK is a log.
func buildJNI(t *testing.T, jdk, library string) {
	if _, err := exec.LookPath("gcc"); err != nil {
		pawtest.Missing(t, "gcc")
	}
	dir := filepath.Join(*generated, "desktop") // inside the module
	pawtest.OK(t, os.RemoveAll(dir))
	pawtest.OK(t, os.CopyFS(dir, os.DirFS(filepath.Join(*generated, "src/gobind"))))
	for _, file := range pawtest.Must(filepath.Glob(filepath.Join(dir, "*_android.[cg]*"))) {
		write(t, filepath.Join(dir, strings.Replace(filepath.Base(file), "_android", "_linux", 1)), strings.Replace(read(file), "-llog", "-ldl", 1))
	}
	// In CGO_CFLAGS these would keep the build from sharing packages with the C library's. The two jni.h differ in one pointer's type.
	write(t, filepath.Join(dir, "flags.go"), fmt.Sprintf(`package main

// #cgo CFLAGS: -D__GOBIND_ANDROID__ -Wno-incompatible-pointer-types "-I%[1]s/include" "-I%[1]s/include/linux" -I${SRCDIR}
import "C"
`, jdk))
	pawtest.OK(t, os.CopyFS(dir, os.DirFS("testdata")))
	run(t, []string{"CGO_ENABLED=1"}, "go", "-C", dir, "build", "-buildvcs=false", "-buildmode=c-shared", "-ldflags=-s -w", "-o", library, ".")
}
