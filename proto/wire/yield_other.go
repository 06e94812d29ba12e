//go:build !linux

package wire

// Yield does something only on Linux.
func Yield() {}
