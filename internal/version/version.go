// Package version names this build.
package version

import (
	"cmp"
	"runtime/debug"
)

// release is set by the release script, through the linker.
var release string

// String returns the release's name. A build from source gives what the go
// command made of its commit, or "dev".
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "(devel)" {
		return cmp.Or(release, info.Main.Version, "dev")
	}
	return cmp.Or(release, "dev")
}
