package wire

// The tests are in package wire_test because they use wiretest, which imports wire.
// This file gives them the internals that they check.

const (
	Allowance    = allowance
	BacklogBytes = backlogBytes
)

func DefaultLimits() Limits { return Limits{}.withDefaults() }

func (s *Server) InputInUse() int  { return s.input.inUse() }
func (s *Server) OutputInUse() int { return s.output.inUse() }
func (s *Server) HeldInUse() int   { return s.held.inUse() }

func (s *Server) InputContended() bool  { return s.input.contended() }
func (s *Server) OutputContended() bool { return s.output.contended() }

func (s *Server) ConnectionCount() int { return len(s.connections()) }

func (r *Request) Conn() *Conn { return r.conn }

// Running returns how many requests have begun, and neither ended nor begun to wait.
func (c *Conn) Running() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running
}

func (c *Conn) Draining() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.draining
}
