package wire

// A connection is a stranger until its protocol calls Recognize. When there is no
// room for a new connection, the stranger that has been idle longest is closed for
// it. So clients that only connect, or that have no rights, cannot lock others out.

import "time"

// Recognize says that the client has logged in or made a request, and has some right.
// The connection is then never closed to make room for another.
func (c *Conn) Recognize() {
	if c.recognized.Load() {
		return
	}
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	c.recognized.Store(true)
	c.server.strangers.Remove(c.strangerPlace)
}

// noteRequest makes a stranger the last to give way.
func (c *Conn) noteRequest() {
	if c.recognized.Load() {
		return
	}
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	c.idleSince = now()
	c.server.strangers.MoveToBack(c.strangerPlace)
}

// LongestIdle returns for how long the idlest stranger has been idle, if there is one.
func (s *Server) LongestIdle() (idle time.Duration, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	idlest := s.strangers.Front()
	if idlest == nil {
		return 0, false
	}
	return now() - idlest.Value.(*Conn).idleSince, true
}

// CloseIdlest closes the idlest stranger, and reports whether there was one. Its
// file descriptor is free on return.
func (s *Server) CloseIdlest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closeIdlest()
}

// closeIdlest is CloseIdlest for a caller that holds s.mu.
func (s *Server) closeIdlest() bool {
	idlest := s.strangers.Front()
	if idlest == nil {
		return false
	}
	c := s.strangers.Remove(idlest).(*Conn)
	c.Close()
	c.metrics.dropped("stranger")
	s.warn("short of room for connections: closing idle ones that have shown no rights",
		"protocol", c.metrics.name, "client", c.RemoteAddr())
	return true
}
