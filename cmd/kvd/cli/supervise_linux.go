package cli

import "syscall"

// childAttributes also ends the child if kvd is killed, since the lock then lapses.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
