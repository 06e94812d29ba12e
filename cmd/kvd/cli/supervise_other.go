//go:build !linux

package cli

import "syscall"

// childAttributes gives the child a process group of its own. If kvd is killed, the
// child runs on without the lock.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true}
}
