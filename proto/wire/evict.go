package wire

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// evictStalled closes the connections that have made no progress for StallTime while
// keeping bytes for which others wait. Every waiter calls it, so most calls do nothing.
func (s *Server) evictStalled() {
	stallTime := s.cfg.Limits.StallTime
	due := s.evictions.allow(stallTime / 8)
	if !due {
		return
	}
	cutoff := int64(now() - stallTime)
	stalled := func(since *atomic.Int64) bool {
		t := since.Load()
		return t != 0 && t < cutoff
	}
	inputWanted := s.input.contended()
	outputWanted := s.output.contended()
	for _, c := range s.connections() {
		keepsInput := inputWanted && c.input.owed() > 0
		keepsOutput := outputWanted && c.output.owed() > 0
		// A stalled write keeps input too, as requests are charged until they are answered.
		if (keepsInput && stalled(&c.readStalled)) ||
			((keepsInput || keepsOutput) && stalled(&c.writeStalled)) {
			c.evict()
		}
	}
}

// relieveOutput bounds output that was appended without asking for Room. Past
// three times the limit it closes connections, the longest stalled first.
func (s *Server) relieveOutput() {
	excess := s.output.inUse() - 3*s.output.limit
	if excess <= 0 {
		return
	}
	type debtor struct {
		conn  *Conn
		since int64
		owed  int
	}
	var debtors []debtor
	for _, c := range s.connections() {
		d := debtor{conn: c, since: c.writeStalled.Load(), owed: c.output.owed()}
		if c.ctx.Err() != nil {
			excess -= d.owed // the connection is closing, and about to repay
		} else if d.since != 0 && d.owed > 0 {
			debtors = append(debtors, d)
		}
	}
	slices.SortFunc(debtors, func(a, b debtor) int { return cmp.Compare(a.since, b.since) })
	for _, d := range debtors {
		if excess <= 0 {
			return
		}
		d.conn.evict()
		excess -= d.owed
	}
}

func (c *Conn) evict() {
	if c.ctx.Err() != nil {
		return
	}
	c.metrics.dropped("stalled")
	c.server.warn("closing a stalled connection: the server's buffers are full",
		"protocol", c.metrics.name, "client", c.RemoteAddr())
	c.Close()
}
