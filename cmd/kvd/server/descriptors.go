package server

import (
	"log/slog"
	"math"
	"net"
	"sync"
	"syscall"
	"time"

	"kvd/internal/limits"
)

// warnInterval is the least time between two warnings of one listener.
const warnInterval = 10 * time.Second

// A strangerHost has connections that may be closed to make room for new ones.
type strangerHost interface {
	LongestIdle() (idle time.Duration, ok bool)
	CloseIdlest() bool
}

// strangers stands for those connections on all ports. Its zero value is ready.
type strangers struct {
	mu    sync.Mutex
	hosts []strangerHost
}

func (s *strangers) add(host strangerHost) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hosts = append(s.hosts, host)
}

// idlestHost returns the host of the stranger that has been idle longest, or nil.
func (s *strangers) idlestHost() (idlest strangerHost) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var longest time.Duration
	for _, host := range s.hosts {
		if idle, ok := host.LongestIdle(); ok && idle >= longest {
			idlest = host
			longest = idle
		}
	}
	return idlest
}

// sparingListener keeps connections from using up the process's last file
// descriptors. A node that cannot open its next log segment has to stop, and
// connections must not bring that about.
//
// The system always hands out the lowest free number. So it is enough to look at
// the sockets that get one of the highest, and nothing has to be counted. Such a
// socket takes over the number of a stranger, or is refused if there is none.
type sparingListener struct {
	net.Listener
	spare     uint64 // how many descriptors to leave, but at most half of the limit
	strangers *strangers
	log       *slog.Logger
	warned    time.Time // unguarded, so only one goroutine may call Accept
}

// spareDescriptors wraps the listener of a port in a sparingListener. Peers may use half
// of the reserve, so that a flood of clients cannot break up the cluster either.
func spareDescriptors(l net.Listener, port Port, others *strangers, log *slog.Logger) net.Listener {
	spare := uint64(limits.SpareDescriptors)
	if port == Peer {
		spare /= 2
	}
	return &sparingListener{Listener: l, spare: spare, strangers: others, log: log}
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
		l.warn(limit)
		for c != nil && descriptorOf(c)+reserve >= limit {
			c = l.displaceStranger(c)
		}
		if c != nil {
			return c, nil
		}
	}
}

func (l *sparingListener) warn(limit uint64) {
	if time.Since(l.warned) > warnInterval {
		l.warned = time.Now()
		l.log.Warn("closing or refusing connections: short of file descriptors; raise ulimit -n",
			"addr", l.Addr().String(), "limit", limit)
	}
}

// displaceStranger closes the idlest stranger, and returns c under the lowest number
// that is then free. If it cannot, it closes c and returns nil.
func (l *sparingListener) displaceStranger(c net.Conn) net.Conn {
	defer c.Close() // the socket lives on if it has been duplicated
	host := l.strangers.idlestHost()
	if host == nil {
		return nil
	}
	file, err := c.(*net.TCPConn).File()
	if err != nil {
		return nil
	}
	defer file.Close()
	host.CloseIdlest()
	moved, err := net.FileConn(file)
	if err != nil {
		return nil
	}
	return moved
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
