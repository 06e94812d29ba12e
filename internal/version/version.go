// Package version names this build, and the cluster versions that it speaks.
package version

import (
	"cmp"
	"runtime/debug"
)

// A cluster's version decides what its members write and say to each other: log
// entries, the saved state, the identity and the peer protocol. This build speaks
// every version from First to Newest.
const (
	First  = 1
	Newest = 2

	// Steps is the first version that bounds the work of a log entry, and does long jobs in steps.
	Steps = 2
	// PlainFiles is the first version in which a file under /session need not be a session.
	PlainFiles = 2
	// SoundDiscovery is the first version whose discovery files are consistent at every
	// revision, and may be written back as they are.
	SoundDiscovery = 2
	// NetGrowth is the first version in which a table commit gets credit under the quota
	// for the cells that it replaces or deletes.
	NetGrowth = 2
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
