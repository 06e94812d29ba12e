//go:build !linux

package harness

import "syscall"

// diesWithParent asks nothing of the kernel on these systems. An orphaned process
// still exits, when its failpoint pipe closes.
func diesWithParent() *syscall.SysProcAttr { return nil }
