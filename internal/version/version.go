// Package version names this build.
package version

import (
	"cmp"
	"runtime/debug"
)

// release is set by the release script, through the linker.
var release string

// String returns the release's name. For a build from source it returns the
// version that the go command derived from the commit, or else "dev".
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "(devel)" {
		return cmp.Or(release, info.Main.Version, "dev")
	}
	return cmp.Or(release, "dev")
}
