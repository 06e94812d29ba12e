package obig

import (
	"errors"
	"runtime"

	"kvd/internal/kverr"
	"kvd/proto/obig/binframe"
	"kvd/proto/wire"
)

// decodedItem stands for what a list item decodes to, in bytes.
const decodedItem = 128

// longDecodeBytes is the size from which a request can take milliseconds to decode.
const longDecodeBytes = 64 << 10

func (c *conn) serveBinary() error {
	c.framing = binaryFraming{}
	var decoder binaryDecoder
	charge := c.Charge
	for {
		if err := c.NextFrame(); err != nil {
			return err
		}
		id, payload, err := binframe.Read(c.Reader(), c.Limits().Frame, charge)
		if len(payload) > longDecodeBytes {
			// This thread may be the one that was polling the network. Gosched starts
			// another, or no request would be noticed for up to 10 ms.
			runtime.Gosched()
			wire.Yield()
		}
		call := c.newCall(nil)
		call.binaryID = id
		switch {
		case err == nil:
			err = call.dispatchBinary(&decoder, payload)
		case errors.Is(err, binframe.ErrPayload):
			err = call.refuseDamaged()
		case errors.Is(err, kverr.ErrTooLarge):
			err = errors.Join(err, call.start("", nil, nil, err))
		}
		if err != nil {
			return err
		}
	}
}

func (c *call) dispatchBinary(decoder *binaryDecoder, payload []byte) error {
	kind, refusal := decoder.decode(payload, &c.request)
	if kind == nil {
		return c.start("", nil, nil, refusal)
	}
	if kind.op == opLoad && decoder.lacksHandle {
		c.conn.abortTransactions()
	}
	if err := c.conn.Charge(decoder.Items() * decodedItem); err != nil {
		return err
	}
	return c.start(kind.name, kind.op, kind.rows, refusal)
}

// refuseDamaged answers a frame that fails its checksum. It may have been a load in any of
// the connection's transactions, whatever it reads as now.
func (c *call) refuseDamaged() error {
	c.conn.abortTransactions()
	return c.start("", nil, nil, errBadRequest)
}

// abortTransactions aborts each open transaction, after its earlier requests.
func (c *conn) abortTransactions() {
	for _, h := range c.handles.All() {
		if !h.InTransaction() {
			h.AbortTransactions()
		}
	}
}
