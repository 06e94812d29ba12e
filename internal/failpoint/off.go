//go:build !faults

// Package failpoint marks the places where a fault test may crash, stall or
// fail a node. Without the build tag "faults" it does nothing.
package failpoint

// Hit marks a place. The caller treats an error as one from its disk.
func Hit(string) error { return nil }

// Tune returns a size, which a fault test may shrink to reach rare paths quickly.
func Tune(_ string, normal int) int { return normal }
