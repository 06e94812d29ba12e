package harness

import "syscall"

// diesWithParent has the kernel kill a process, even a paused one, when its parent dies.
func diesWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
