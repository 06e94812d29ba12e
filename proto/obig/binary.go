package obig

import (
	"errors"

	"kvd/internal/kverr"
	"kvd/proto/obig/binframe"
)

// decodedItem stands for what a list item decodes to, in bytes.
const decodedItem = 128

func (c *conn) serveBinary() error {
	c.framing = binaryFraming{}
	var decoder binaryDecoder
	charge := c.Charge
	for {
		if err := c.NextFrame(); err != nil {
			return err
		}
		id, payload, err := binframe.Read(c.Reader(), c.Limits().Frame, charge)
		call := c.newCall(nil)
		call.binaryID = id
		switch {
		case err == nil:
			err = call.dispatchBinary(&decoder, payload)
		case errors.Is(err, binframe.ErrPayload):
			err = call.refuseDamaged(&decoder, payload)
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
	if err := c.conn.Charge(decoder.Items() * decodedItem); err != nil {
		return err
	}
	return c.start(kind.name, kind.op, kind.rows, refusal)
}

// refuseDamaged answers a frame that fails its checksum. If it still reads as a load, it is
// refused as one: nearly all of such a frame is its chunk, so the handle is most likely right.
func (c *call) refuseDamaged(decoder *binaryDecoder, payload []byte) error {
	kind, arguments, err := decoder.begin(payload)
	if err != nil || kind.op != opLoad {
		return c.start("", nil, nil, errBadRequest)
	}
	c.handle = arguments.Int()
	return c.start(kind.name, kind.op, nil, errBadRequest)
}
