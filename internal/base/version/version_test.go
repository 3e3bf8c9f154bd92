package version

import (
	"runtime/debug"
	"testing"
)

func TestEveryBuildHasAVersion(t *testing.T) {
	for _, c := range []struct{ release, module, want string }{
		{"v1.2.3", "(devel)", "v1.2.3"},
		{"", "v1.2.4", "v1.2.4"},
		{"", "(devel)", next + "-dev"},
		{"", "", next + "-dev"},
	} {
		if got := choose(c.release, &debug.BuildInfo{Main: debug.Module{Version: c.module}}); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
