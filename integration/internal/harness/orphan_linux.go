package harness

import "syscall"

// diesWithParent reaches even a process that is paused.
func diesWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
