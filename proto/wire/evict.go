package wire

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// evictStalled closes the connections that keep bytes for which others wait.
func (s *Server) evictStalled() {
	patience := s.cfg.Limits.StallTime
	if !due(&s.lastEviction, patience/8) {
		return
	}
	cutoff := int64(now() - patience)
	stalled := func(since *atomic.Int64) bool {
		t := since.Load()
		return t != 0 && t < cutoff
	}
	input, output := s.input.contended(), s.output.contended()
	for _, c := range s.connections() {
		if input && c.input.owed() > 0 && (stalled(&c.readStalled) || stalled(&c.writeStalled)) ||
			output && c.output.owed() > 0 && stalled(&c.writeStalled) {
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
		d := debtor{c, c.writeStalled.Load(), c.output.owed()}
		if c.ctx.Err() != nil {
			excess -= d.owed // on its way back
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
