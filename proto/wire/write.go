package wire

// A Producer appends whole frames to out.Buf. It runs on the connection's
// writer, and may read the store there.
type Producer func(out *Out)

// task is an entry in the writer's queue.
type task struct {
	request *Request // if set, produce is skipped once it is over
	produce Producer
}

func (c *Conn) send(b []byte) error {
	defer c.writeStalled.Store(0)
	for len(b) > 0 {
		// A large buffer goes in pieces, so that a slow client shows progress. Smaller
		// ones stay whole, to cost one system call.
		n := len(b)
		if n >= 2*progressBytes {
			n = progressBytes
		}
		c.writeStalled.Store(int64(now()))
		if _, err := c.stream.Write(b[:n]); err != nil {
			c.Close()
			return err
		}
		c.writes.Add(1)
		b = b[n:]
	}
	return nil
}

// Post queues output that belongs to no request, such as a greeting. It never
// blocks, and nothing bounds it: whatever a client can repeat goes through Begin.
func (c *Conn) Post(p Producer) { c.post(task{produce: p}) }

// Send posts fixed text, such as a line of a handshake.
func (c *Conn) Send(text string) {
	c.Post(func(out *Out) { out.Buf = append(out.Buf, text...) })
}

// SetGoodbye gives the text that ends the output if the server shuts down and
// every running request has been answered. It tells the client that whatever
// else it sent was never started, except for its waiting requests.
func (c *Conn) SetGoodbye(text string) { c.goodbye = text }

func (c *Conn) post(t task) {
	c.mu.Lock()
	if t.request != nil {
		t.request.leaveBacklog()
	}
	if r := t.request; r != nil && r.paused {
		r.parked = append(r.parked, t.produce)
		c.mu.Unlock()
		return
	}
	// If the queue holds a task already, the writer has been woken for that one.
	first := len(c.queue) == 0
	if !c.closed {
		c.queue = append(c.queue, t)
	}
	c.mu.Unlock()
	if first {
		signal(c.wakeWriter)
	}
}

// writeLoop runs producers until the connection closes or has drained. It sends their
// output when a chunk is full, a turn is over or the queue is empty, so queued replies
// share a write.
func (c *Conn) writeLoop() {
	out := &Out{conn: c}
	var batch []task
	for c.ctx.Err() == nil {
		c.mu.Lock()
		batch, c.queue = c.queue, batch[:0]
		drained := c.draining && c.running == 0
		c.mu.Unlock()

		if len(batch) > 0 {
			if err := out.run(batch); err != nil {
				return
			}
			clear(batch)
			continue
		}
		if out.pooled != nil {
			if err := out.Flush(); err != nil {
				return
			}
			buffers.Put(out.pooled)
			out.pooled = nil
			out.Buf = nil
		}
		if drained {
			if c.server.isStopping() {
				_ = c.send([]byte(c.goodbye)) // the connection closes either way
			}
			return
		}
		select {
		case <-c.wakeWriter:
		case <-c.ctx.Done():
		}
	}
}

func (o *Out) run(batch []task) error {
	if o.pooled == nil {
		o.pooled = buffers.Get().(*[allowance]byte)
		o.Buf = o.pooled[:0]
		o.turnBegan = now()
	}
	turnTime := o.conn.server.cfg.Limits.TurnTime
	for _, t := range batch {
		if err := o.produce(t); err != nil {
			return err
		}
		// A stream can work for long and append nothing. Other replies must not wait for that.
		if o.Full() || now()-o.turnBegan > turnTime {
			if err := o.endTurn(); err != nil {
				return err
			}
		}
	}
	return nil
}

// produce runs a task's producer, and repeats it for as long as it finds no Room.
func (o *Out) produce(t task) error {
	for t.request == nil || !t.request.over.Load() {
		t.produce(o)
		if o.wanted == 0 {
			return nil
		}
		if err := o.awaitRoom(); err != nil {
			return err
		}
	}
	return nil
}

// awaitRoom takes the bytes that Room could not. It flushes first, so that the
// connection keeps no output bytes while it waits for more.
func (o *Out) awaitRoom() error {
	n := o.wanted
	o.wanted = 0
	if err := o.Flush(); err != nil {
		return err
	}
	if err := o.conn.awaitRoom(&o.conn.output, n); err != nil {
		return err
	}
	o.setCharged(n)
	return nil
}
