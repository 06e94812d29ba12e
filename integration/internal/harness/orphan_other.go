//go:build !linux

package harness

import "syscall"

// diesWithParent has no help from the kernel here: a process ends when its failpoint pipe does.
func diesWithParent() *syscall.SysProcAttr { return nil }
