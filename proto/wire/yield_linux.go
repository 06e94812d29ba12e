package wire

import "syscall"

// Yield is for a long read to call between its steps, with no lock held. The kernel often
// wakes the threads of other requests on the same core, and would let the read finish its
// time slice before each of them.
func Yield() {
	_, _, _ = syscall.Syscall(syscall.SYS_SCHED_YIELD, 0, 0, 0) // it cannot fail
}
