package obigclient

import (
	"errors"
	"net"
	"time"
)

// The monitor counts silence in ticks and not by the clock, so that a pause of
// this process is not held against the node.
const (
	defaultTick    = 250 * time.Millisecond
	probeTicks     = 4
	unhealthyTicks = 8
	hungTicks      = 32 // longer than a node waits for a quorum before it says so
)

// monitor watches the node's health until the connection closes or stop does, and
// then closes the socket. A node that stays silent while requests await it is first
// probed, then marked unhealthy, and at last given up.
//
// The probe is a WATCHED request, which only a node with a quorum answers. It is
// also sent regularly while streams are open, because its answer says how far the
// watches have got.
func (c *Conn) monitor(tick time.Duration, stop <-chan struct{}) {
	defer c.socket.Close()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	silentTicks := 0
	for ticks := 1; ; ticks++ {
		select {
		case <-c.done:
			return
		case <-stop:
			c.fail(net.ErrClosed)
			return
		case <-ticker.C:
		}

		c.mu.Lock()
		idle := len(c.calls)+len(c.streams) == 0
		draining := c.refusal != nil
		wasActive := c.active.Swap(false)
		silentTicks++
		if wasActive || idle || c.paused {
			silentTicks = 0
		}
		progressDue := len(c.streams) > 0 && ticks%probeTicks == 0
		if c.probeID == 0 && (silentTicks == probeTicks || progressDue) {
			c.probeID = c.postLocked(Text("WATCHED"))
		}
		c.mu.Unlock()

		switch {
		case idle && draining:
			c.Close()
		case silentTicks == unhealthyTicks:
			c.MarkUnhealthy()
		case silentTicks == hungTicks:
			c.fail(errors.New("the node stopped answering"))
		}
	}
}

// finishProbeLocked records the answer to the probe: the node has sent every change
// up to rev. That holds only for the watches that were opened before the probe.
func (c *Conn) finishProbeLocked(rev int64) {
	for _, stream := range c.streams {
		if stream.id < c.probeID {
			stream.watched = max(stream.watched, rev)
		}
	}
	c.probeID = 0
}
