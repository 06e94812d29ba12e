package packet

import (
	"kvd/proto/filecmd"
	"kvd/proto/wire"
)

// callCost is the memory of a call that stays in line after its request has ended.
const callCost = 512

// A line puts replies in call order. Every call starts when it is read, and only
// its output waits:
//
//   - A call that ends soon is paused until its turn, v calls included. So a read
//     sees the writes sent before it, and its value takes no room meanwhile.
//   - A call that may wait for ever is never paused, so that its events flow. If
//     its small reply comes early, that is kept. As a v call it is not in line.
//
// Apart from join, a line belongs to the writer.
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

func (l *line) add(c *call) {
	if l.blockers > 0 {
		// Counted as running, enough of these would stop the reader short of a
		// cancel. Past the limit on waiting requests, that is what must happen.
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
		if l.conn.Hold(callCost+len(c.early)) != nil {
			l.conn.Close() // the reply can be neither kept nor skipped
		}
		return
	}
	if c.answered {
		out.Buf = appendReply(out.Buf)
	}
	for l.pop(); l.first != nil && l.first.settled; l.pop() {
		out.Buf = append(out.Buf, l.first.early...)
		l.conn.Unhold(callCost + len(l.first.early))
	}
	if l.first != nil {
		l.first.Request.Resume()
	}
}

// pop unlinks the first call, as a watch would otherwise keep all later ones alive.
func (l *line) pop() {
	c := l.first
	if l.first, c.next, c.early = c.next, nil, nil; l.first == nil {
		l.last = nil
	}
}
