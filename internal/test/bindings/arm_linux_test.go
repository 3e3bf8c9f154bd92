package bindings

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var emulate = flag.Bool("emulate", false, "build the example app for ARM, and run it under qemu-user")

const (
	checkout = "../../.."
	// loader stands in for Android's, which only has to relocate the program.
	loader = "/usr/aarch64-linux-gnu/lib/ld-linux-aarch64.so.1"
)

// The app's rows are (wifi, 87) and (wifi, 640). The keys and totals here do not fit in 32 bits.
const wideQuery = `
name: wide
query:
  onDeviceQuery: >
    SELECT network || ' 東京' AS place, -(1 << 62) - 1 AS big, datetime(1 << 32, 'unixepoch') AS late,
      ms * 10000000 AS ticks, ms / 8.0 AS real FROM requests
  dimensionCols: [place, big, late]
  metricCols: {sum: [ticks], mean: [real]}
  bounds: {ticks: [0, 1e10], real: [0, 100]}
  maxRowsPerKey: 2
  maxKeyBytes: 100
privacy: {noDP: {}}`

func TestTheExampleAppAnswersOnARM(t *testing.T) {
	if !*emulate {
		t.Skip("each processor has every package compiled again; pass -emulate, as .ci/bindings does")
	}
	for _, target := range []struct{ os, arch, qemu, loader string }{{"android", "arm64", "qemu-aarch64", loader}, {"linux", "arm", "qemu-arm", ""}} {
		t.Run(target.os+"-"+target.arch, func(t *testing.T) {
			if _, err := exec.LookPath(target.qemu); err != nil {
				pawtest.Missing(t, target.qemu+", from Debian's qemu-user")
			}
			link := "-ldflags=-s -w"
			if target.loader != "" {
				if _, err := os.Stat(target.loader); err != nil {
					pawtest.Missing(t, target.loader+", from Debian's libc6-arm64-cross")
				}
				link += " -I " + target.loader
			}
			app := filepath.Join(t.TempDir(), "app")
			// The compiler's flags are those of .ci/bindings, so that the two share packages.
			run(t, []string{"CGO_ENABLED=0", "GOOS=" + target.os, "GOARCH=" + target.arch},
				"go", "build", "-buildvcs=false", "-gcflags=all=-N -l -dwarf=false", link, "-overlay", patience(t), "-o", app, pawtest.Module+"/examples/app")

			s := startServer(t, read(checkout+"/examples/latency/schema.sql"), wideQuery, read(checkout+"/examples/latency/sla.yaml"), read(checkout+"/examples/latency/percentiles.yaml"))
			key, args := []string{"APP_KEY=" + strings.Repeat("5a", 32)}, []string{app, s.deviceFile, t.TempDir()}
			var got []string
			for line := range strings.Lines(run(t, key, target.qemu, args...)) {
				got = append(got, strings.TrimSpace(line))
			}
			// An entry would give a reason if its report were empty.
			if slices.Sort(got); !slices.Equal(got, []string{`"latency-percentiles" answered`, `"latency-sla" answered`, `"wide" answered`}) {
				t.Errorf("the app printed %q", got)
			}
			if out := run(t, key, target.qemu, args...); out != "" {
				t.Errorf("on its second launch the app printed %q", out)
			}
			s.want("wide", "wifi 東京 | -4611686018427387905 | 2106-02-07 06:28:16 | 1 | 7270000000 | 45.4375")
			s.release("latency-sla")
			s.release("latency-percentiles")
		})
	}
}

// patience returns an overlay for `go build`. It lifts each time limit that an emulator on a loaded
// machine could reach, and lets the app answer with no noise, so that the result shows its very rows.
func patience(t *testing.T) string {
	dir, files := t.TempDir(), map[string]string{}
	for _, change := range []struct{ file, old, new string }{
		{"device/device.go", "storeTimeout = 10 * time.Second", "storeTimeout = 5 * time.Minute"},
		{"examples/app/main.go", "device.Config{", `device.Config{
			Guardrails: device.Guardrails{Models: []device.Model{device.CentralDP, device.NoDP}, SQLTime: 60e9}, Schedule: device.Schedule{RunLimit: 300e9},`},
	} {
		original, changed := pawtest.Must(filepath.Abs(filepath.Join(checkout, change.file))), filepath.Join(dir, filepath.Base(change.file))
		source := read(original)
		if strings.Count(source, change.old) != 1 {
			t.Fatalf("%s must have %q once", change.file, change.old)
		}
		write(t, changed, strings.Replace(source, change.old, change.new, 1))
		files[original] = changed
	}
	overlay := filepath.Join(dir, "overlay.json")
	write(t, overlay, string(pawtest.Must(json.Marshal(struct{ Replace map[string]string }{files}))))
	return overlay
}
