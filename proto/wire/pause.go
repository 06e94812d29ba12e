package wire

// Pause keeps the request's producers from running until Resume, for a protocol
// that must answer in order. What waits is the producer and not its output, so a
// reply that waits for its turn takes no room. Call it before anything is posted.
func (r *Request) Pause() {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	r.paused = true
}

// Resume queues what was posted since Pause. It does nothing to a request that is
// not paused.
func (r *Request) Resume() {
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(r.parked) > 0 && !c.closed {
		for _, p := range r.parked {
			c.queue = append(c.queue, task{r, p})
		}
		signal(c.wakeWriter)
	}
	r.paused = false
	r.parked = nil
}
