package server

import (
	"log/slog"
	"math"
	"net"
	"syscall"
	"time"

	"kvd/internal/limits"
)

// warnInterval is the least time between two warnings of one listener.
const warnInterval = 10 * time.Second

// sparingListener refuses connections that would use up the process's last file
// descriptors. A node that cannot open its next log segment has to stop, and
// connections must not bring that about.
//
// The system always hands out the lowest free number. So it is enough to refuse
// the sockets that get one of the highest, and nothing has to be counted.
type sparingListener struct {
	net.Listener
	spare  uint64 // how many descriptors to leave, but at most half of the limit
	log    *slog.Logger
	warned time.Time // unguarded, so only one goroutine may call Accept
}

// spareDescriptors wraps the listener of a port in a sparingListener. Peers may use half
// of the reserve, so that a flood of clients cannot break up the cluster either.
func spareDescriptors(l net.Listener, port Port, log *slog.Logger) net.Listener {
	spare := uint64(limits.SpareDescriptors)
	if port == Peer {
		spare /= 2
	}
	return &sparingListener{Listener: l, spare: spare, log: log}
}

func (l *sparingListener) Accept() (net.Conn, error) {
	for {
		c, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		limit := descriptorLimit() // an operator can change it at any time
		reserve := min(l.spare, limit/2)
		if descriptorOf(c)+reserve < limit {
			return c, nil
		}
		c.Close()
		if time.Since(l.warned) > warnInterval {
			l.warned = time.Now()
			l.log.Warn("refusing connections: short of file descriptors; raise ulimit -n",
				"addr", l.Addr().String(), "limit", limit)
		}
	}
}

// descriptorLimit returns the process's soft limit. If that cannot be read, there is none.
func descriptorLimit() uint64 {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return math.MaxUint64
	}
	return limit.Cur
}

// descriptorOf returns the number of c's file descriptor, or 0 if c is already closed.
func descriptorOf(c net.Conn) (number uint64) {
	raw, err := c.(syscall.Conn).SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) { number = uint64(fd) })
	return number
}
