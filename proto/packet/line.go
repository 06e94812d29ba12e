package packet

import (
	"kvd/proto/filecmd"
	"kvd/proto/wire"
)

// callCost is the memory of a call that stays in line after its request has ended.
const callCost = 512

// line is the queue that puts replies in the order of their calls. A reply names no
// call, so that order is all that a client has to match them by. Every call starts
// when it is read, and only its output waits for its turn at the head of the line.
//
// A call that ends soon is paused until its turn, even a void call, which gets no
// reply. So a read sees the writes sent before it, and its value takes no memory
// while it waits.
//
// A call that may wait for ever is never paused, so that its events flow. If its
// small reply is ready before its turn, the reply is encoded, kept in call.early
// and charged to the connection. A void call of this kind is not in line at all.
//
// The connection's reader calls join. Everything else runs on its writer.
type line struct {
	conn        *wire.Conn
	first, last *call
	blockers    int // unsettled check-ins and locks
}

func (c *call) waits() bool { return c.cmd.Flow == filecmd.Waiting || c.cmd.Flow == filecmd.Endless }

func (c *call) inLine() bool { return c.answered || !c.waits() }

// join gives the call its place. It must precede anything that the call posts.
func (l *line) join(c *call) {
	if !c.inLine() {
		return
	}
	if !c.waits() {
		c.Request.Pause()
	}
	l.conn.Post(func(*wire.Out) { l.add(c) })
	if c.cmd.Flow != filecmd.Prompt {
		c.Request.OnEnd(func() {
			if !c.settled {
				l.conn.Post(func(out *wire.Out) { c.Done(out, filecmd.Item{}, errCancelled) })
			}
		})
	}
}

// add appends the call to the line, and resumes it if it is the first.
func (l *line) add(c *call) {
	if l.blockers > 0 {
		// A call behind a blocker counts as waiting. If it counted as running, enough
		// such calls would stop the reader before it read the blocker's cancel. Wait
		// fails at the limit on waiting requests, and then the reader should stop.
		_ = c.Request.Wait()
	}
	if c.cmd.Flow == filecmd.Waiting {
		l.blockers++
	}
	if l.first == nil {
		l.first = c
		c.Request.Resume()
	} else {
		l.last.next = c
	}
	l.last = c
}

// settle takes the reply of a call, and sends all those whose turn has come.
func (l *line) settle(c *call, out *wire.Out, appendReply func([]byte) []byte) {
	c.settled = true
	if !c.inLine() {
		return
	}
	if c.cmd.Flow == filecmd.Waiting {
		l.blockers--
	}
	if c != l.first {
		if c.answered {
			c.early = appendReply(nil)
		}
		if err := l.conn.Hold(callCost + len(c.early)); err != nil {
			l.conn.Close() // the reply can be neither kept nor skipped
		}
		return
	}
	if c.answered {
		out.Buf = appendReply(out.Buf)
	}
	l.pop()
	for l.first != nil && l.first.settled {
		out.Buf = append(out.Buf, l.first.early...)
		l.conn.Unhold(callCost + len(l.first.early))
		l.pop()
	}
	if l.first != nil {
		l.first.Request.Resume()
	}
}

// pop unlinks the first call, as a watch would otherwise keep all later ones alive.
func (l *line) pop() {
	c := l.first
	l.first = c.next
	c.next = nil
	c.early = nil
	if l.first == nil {
		l.last = nil
	}
}
