package server

import (
	"log/slog"
	"math"
	"net"
	"syscall"
	"time"

	"kvd/internal/limits"
)

// sparingListener leaves the process some file descriptors. A node that cannot
// open its next log segment has to stop, and connections must not bring that about.
//
// The system always hands out the lowest free number. So it is enough to refuse
// the sockets that get one of the highest, and nothing has to be counted.
type sparingListener struct {
	net.Listener
	spare  uint64
	log    *slog.Logger
	warned time.Time
}

// spareDescriptors lets peers have half the reserve, so that clients cannot
// break up the cluster either.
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
		if descriptorOf(c)+min(l.spare, limit/2) < limit {
			return c, nil
		}
		c.Close()
		if time.Since(l.warned) > 10*time.Second {
			l.warned = time.Now()
			l.log.Warn("refusing connections: short of file descriptors; raise ulimit -n", "addr", l.Addr().String(), "limit", limit)
		}
	}
}

func descriptorLimit() uint64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxUint64
	}
	return limit.Cur
}

// descriptorOf returns 0 for a connection that is already closed.
func descriptorOf(c net.Conn) (number uint64) {
	if raw, err := c.(syscall.Conn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { number = uint64(fd) })
	}
	return number
}
