// Package version tells which build of Pawpaw is running.
package version

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// next is the release that the source leads to. scripts/release reads it.
const next = "v0.1.0"

// release is set by scripts/release, through the linker.
var release string

// String returns the version, the compiler and the platform, as in "v0.1.0 (go1.26.8, linux/amd64)".
func String() string {
	info, _ := debug.ReadBuildInfo()
	return fmt.Sprintf("%s (%s, %s/%s)", choose(release, info), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

// choose falls back on what the go command recorded: the version given to
// `go install`, or one made from the checkout's tag and commit.
func choose(release string, info *debug.BuildInfo) string {
	switch {
	case release != "":
		return release
	case info != nil && info.Main.Version != "" && info.Main.Version != "(devel)":
		return info.Main.Version
	default:
		return next + "-dev"
	}
}
