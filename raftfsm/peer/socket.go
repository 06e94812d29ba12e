package peer

import (
	"crypto/tls"
	"net"
	"sync"
	"time"
)

// pieceSize is the most that one write hands to the system, so that a long write shows its progress.
const pieceSize = 256 << 10

// socket is a connection whose deadline moves on whenever bytes do. A message of
// any size thus gets through a link of any speed, while a dead link is noticed soon.
type socket struct {
	net.Conn

	mu             sync.Mutex
	timeout        time.Duration // 0 if there is none
	progressCounts bool
}

func (s *socket) Read(into []byte) (int, error) {
	n, err := s.Conn.Read(into)
	if n > 0 {
		s.extend()
	}
	return n, err
}

func (s *socket) Write(data []byte) (written int, err error) {
	for written < len(data) {
		n, err := s.Conn.Write(data[written:min(written+pieceSize, len(data))])
		written += n
		if err != nil {
			return written, err
		}
		if n == pieceSize {
			s.extend()
		}
	}
	return written, nil
}

func (s *socket) setTimeout(timeout time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timeout = timeout
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	_ = s.SetDeadline(deadline) // a closed connection fails at its next use
}

// allowProgress lets progress move the deadline. A stranger could otherwise keep
// a connection for as long as it likes, with a byte now and then.
func (s *socket) allowProgress() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.progressCounts = true
}

func (s *socket) extend() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.progressCounts && s.timeout > 0 {
		_ = s.SetDeadline(time.Now().Add(s.timeout))
	}
}

// abort closes s without TLS's closing alert, whose write could block.
func (s *socket) abort() {
	raw := s.Conn
	if secure, ok := raw.(*tls.Conn); ok {
		raw = secure.NetConn()
	}
	_ = raw.Close()
}
