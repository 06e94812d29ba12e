package filecmd

import (
	"container/list"
	"sync"
)

// checkins knows a connection's session, which is that of its latest checkin that
// has not been refused. A checkin counts before its outcome is known, so that the
// requests pipelined behind it can use its session. It is safe for concurrent use.
type checkins struct {
	mu sync.Mutex
	// names holds session names, oldest first: that of the latest checkin that was
	// accepted, if there is one, and those of the later ones that are under way.
	names list.List
}

// begin records a checkin. Call settle once, when its outcome is known.
func (c *checkins) begin(name string) (settle func(refused bool)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	checkin := c.names.PushBack(name)
	return func(refused bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if refused {
			c.names.Remove(checkin)
			return
		}
		for checkin.Prev() != nil {
			c.names.Remove(checkin.Prev())
		}
	}
}

// session returns the name of the connection's session, if it has one.
func (c *checkins) session() (name string, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	latest := c.names.Back()
	if latest == nil {
		return "", false
	}
	return latest.Value.(string), true
}
