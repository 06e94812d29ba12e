// Package version names this build.
package version

// release is set by the release script, through the linker.
var release = "dev"

// String returns the release's name, or "dev".
func String() string { return release }
