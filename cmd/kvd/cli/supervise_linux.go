package cli

import "syscall"

// childAttributes gives the child a process group of its own. It also has the child
// killed if kvd is, since the lock then lapses.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
