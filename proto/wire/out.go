package wire

import (
	"slices"
	"sync"
	"time"
)

// chunk is how much output is gathered before it is sent, if more is coming.
const chunk = 16 << 10

// buffers keeps idle connections from owning an output buffer.
var buffers = sync.Pool{New: func() any { return new([allowance]byte) }}

// Out is a connection's unsent output, lent to one producer at a time.
type Out struct {
	Buf []byte

	conn    *Conn
	pooled  *[allowance]byte
	charged int // to the connection's output account
	wanted  int // the argument of a call of Room that failed, or zero

	// These are on the clock of now.
	turnBegan time.Duration // when the writer woke, or last sent
	roomSince time.Duration // when charged last rose from zero
}

// Full reports that a stream has appended enough for one turn.
func (o *Out) Full() bool { return len(o.Buf) >= chunk }

// Room asks whether n more bytes fit in the server's budget, and never waits.
// Call it before appending a stored value. On false, return without it: the same
// producer is run again when there is room. A producer that cannot go back may
// append without asking, at the risk that slow clients are dropped to make room.
func (o *Out) Room(n int) bool {
	size := len(o.Buf) + n
	if size <= allowance {
		return true
	}
	if size > o.charged {
		taken := o.conn.output.tryTake(size-o.charged, true)
		if !taken {
			o.wanted = n
			return false
		}
		o.setCharged(size)
	}
	o.Buf = slices.Grow(o.Buf, n+64) // the extra bytes are for the framing
	return true
}

func (o *Out) setCharged(n int) {
	if o.charged == 0 {
		o.roomSince = now()
	}
	o.charged = n
}

// Flush sends Buf now and waits until the client has taken it. The writer does
// this by itself; a producer calls it only between the pieces of one huge reply,
// never inside a view of the store. An error means the connection is closed.
func (o *Out) Flush() error {
	err := o.send()
	o.giveRoomBack()
	return err
}

// endTurn is Flush for a writer that has more to do. For a while it keeps the room that
// it has borrowed, and the buffer. Otherwise a stream of large values would queue for
// each one, behind clients that each take StallTime to be found out.
func (o *Out) endTurn() error {
	c := o.conn
	err := o.send()
	if now()-o.roomSince > c.Limits().StallTime/4 {
		o.giveRoomBack()
	}
	c.server.yield()
	o.turnBegan = now()
	return err
}

// send empties Buf.
func (o *Out) send() error {
	c := o.conn
	if extra := len(o.Buf) - o.charged; extra > 0 && len(o.Buf) > allowance {
		// A producer appended these bytes without asking for Room.
		c.output.force(extra)
		o.setCharged(len(o.Buf))
		c.server.relieveOutput()
	}
	err := c.send(o.Buf)
	c.output.endOverdraft()
	o.Buf = o.Buf[:0]
	if o.charged == 0 {
		o.Buf = o.pooled[:0]
	}
	return err
}

// giveRoomBack repays the output account. Buf must be empty.
func (o *Out) giveRoomBack() {
	if o.charged > 0 {
		o.conn.output.give(o.charged)
		o.charged = 0
	}
	o.Buf = o.pooled[:0]
}
