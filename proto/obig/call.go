package obig

import (
	"kvd/proto/obig/binframe"
	"kvd/proto/obig/textframe"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service"
)

// framing encodes the payloads that are not rows.
type framing interface {
	appendResult(dst []byte, result any) []byte
	appendFailure(dst []byte, err error) []byte
	// isInternal reports whether err has the code of an internal error, which tells
	// the client that its transaction was aborted.
	isInternal(err error) bool
}

// call is a request on its way to an answer. It is a txn.Call.
type call struct {
	request
	conn     *conn
	textID   []byte // nil in the binary framing
	binaryID binframe.ID
	pending  *wire.Request
	rows     *layout
	reader   service.Reader // once it is admitted
	target   *txn.Handle
}

func (c *conn) newCall(textID []byte) *call {
	return &call{request: newRequest(), conn: c, textID: textID}
}

// start begins the request and runs op, or answers with the refusal that decoding
// met. op is nil if the request names none. start's own error ends the connection.
func (c *call) start(verb string, op *operation, rows *layout, refusal error) (err error) {
	c.pending, err = c.conn.Begin(verb)
	if err != nil {
		return err
	}
	c.rows = rows
	if c.timestamps {
		c.rows = rows.withTimestamps
	}
	if op != nil {
		refusal = c.run(op, refusal)
	}
	switch {
	case refusal == nil:
	case op == opLoad && c.target != nil:
		refuseLoad(c, refusal)
	default:
		c.Done(nil, refusal)
	}
	return nil
}

// run runs op, or returns why not: first a missing right, then bad arguments, and
// then an unknown handle.
func (c *call) run(op *operation, badArguments error) (err error) {
	if op.handle != noHandle {
		c.target, _ = c.conn.handles.Get(c.handle)
	}
	var writer service.Writer
	if op.write != nil {
		writer, err = c.conn.caller.Writer()
		c.reader = writer.Reader()
	} else {
		c.reader, err = c.conn.caller.Reader()
	}
	if err != nil {
		return err
	}
	if badArguments != nil {
		return badArguments
	}
	switch {
	case op.handle == liveHandle && c.target == nil:
		return txn.ErrHandle
	case op.write != nil:
		if c.target != nil && !c.target.InTransaction() { // a transaction only collects writes
			if err := c.pending.PaceWrite(0); err != nil {
				return err
			}
		}
		op.write(c, writer)
	default:
		op.read(c)
	}
	return nil
}

// writerIfAllowed is for the two requests that anyone who reads may make, and that
// only sometimes turn out to write. It returns nil if the client may not.
func (c *call) writerIfAllowed() *service.Writer {
	writer, err := c.conn.caller.Writer()
	if err != nil {
		return nil
	}
	return &writer
}

// Reader implements txn.Call.
func (c *call) Reader() service.Reader { return c.reader }

// waitingCost stands for a call and what it waits in, beyond what package wire
// charges for any request, in bytes.
const waitingCost = 384

// Wait implements txn.Call.
func (c *call) Wait() error {
	if err := c.conn.Hold(waitingCost); err != nil {
		return err
	}
	c.pending.OnEnd(func() { c.conn.Unhold(waitingCost) })
	return c.pending.Wait()
}

// Done implements txn.Call.
func (c *call) Done(result any, err error) {
	if err != nil && c.target != nil && c.conn.framing.isInternal(err) {
		c.target.Fail()
	}
	c.pending.Post(func(out *wire.Out) { c.reply(out, result, err) })
}

func (c *call) reply(out *wire.Out, result any, err error) {
	// A collector lends its buffer, so that small replies allocate nothing.
	buf := newCollector(nil, 0)
	defer buf.free()
	if err == nil {
		buf.body = c.conn.framing.appendResult(buf.body, result)
	} else {
		buf.body = c.conn.framing.appendFailure(buf.body, err)
	}
	c.send(out, nil, buf.body, err != nil)
}

// send ends the call with a payload in two parts, or reports that there is no
// room, in which case the producer runs again.
func (c *call) send(out *wire.Out, head, body []byte, failed bool) bool {
	hasRoom := out.Room(len(head) + len(body))
	if !hasRoom {
		return false
	}
	f := c.beginFrame(out, len(head)+len(body))
	f.write(head)
	f.write(body)
	f.end()
	c.pending.Finish(failed)
	return true
}

// frame is a reply being appended to the output.
type frame struct {
	out    *wire.Out
	binary bool
	sum    binframe.Sum
}

// beginFrame needs the exact size of the payload only in the binary framing.
func (c *call) beginFrame(out *wire.Out, size int) frame {
	f := frame{out: out, binary: c.textID == nil}
	if f.binary {
		out.Buf, f.sum = binframe.Begin(out.Buf, c.binaryID, size)
	} else {
		out.Buf = textframe.AppendID(out.Buf, c.textID)
	}
	return f
}

func (f *frame) write(piece []byte) {
	if f.binary {
		f.sum.Add(piece)
	}
	f.out.Buf = append(f.out.Buf, piece...)
}

func (f *frame) end() {
	if f.binary {
		f.out.Buf = f.sum.End(f.out.Buf)
	}
}
