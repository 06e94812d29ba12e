package obigclient

import (
	"errors"
	"net"
	"time"
)

// The monitor counts silence in ticks, so that a pause of this process is not
// held against the node.
const (
	defaultTick  = 250 * time.Millisecond
	probeTicks   = 4
	troubleTicks = 8
	hungTicks    = 32 // longer than a node waits for a quorum before it says so
)

// monitor owns the socket. It probes a node that is silent, or that has streams
// open, with WATCHED: only a node with a quorum answers that, and the answer says
// how far the watches have got.
func (c *Conn) monitor(tick time.Duration, stop <-chan struct{}) {
	defer c.socket.Close()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for ticks, silence := 1, 0; ; ticks++ {
		select {
		case <-c.done:
			return
		case <-stop:
			c.fail(net.ErrClosed)
			return
		case <-ticker.C:
		}
		c.mu.Lock()
		idle, retired := len(c.calls)+len(c.streams) == 0, c.refusal != nil
		if silence++; c.heard.Swap(false) || idle || c.paused {
			silence = 0
		}
		if due := silence == probeTicks || (len(c.streams) > 0 && ticks%probeTicks == 0); due && c.probeID == 0 {
			c.probeID = c.post(Text("WATCHED"))
		}
		c.mu.Unlock()
		switch {
		case idle && retired:
			c.Close()
		case silence == troubleTicks:
			c.Distrust()
		case silence == hungTicks:
			c.fail(errors.New("the node stopped answering"))
		}
	}
}
