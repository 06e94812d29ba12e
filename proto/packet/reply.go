package packet

import (
	"errors"
	"strconv"

	"kvd/proto/filecmd"
	"kvd/proto/wire"
)

// errCancelled answers a cancelled call, which would otherwise leave a gap in
// the order of replies.
var errCancelled = errors.New("cancelled")

// A call encodes the answers to one request. It is a filecmd.Replier.
type call struct {
	filecmd.Call
	line     *line
	cmd      *filecmd.Command
	id       []byte // its number on the connection, if it can be cancelled
	answered bool   // it came as c, not as v

	// The writer's own.
	next    *call
	settled bool   // its reply is known
	early   []byte // that reply, if it was known before its turn
}

// Started answers a call for a watch.
func (c *call) Started(out *wire.Out) {
	c.line.settle(c, out, func(buf []byte) []byte {
		return appendString(appendHead(buf, typeReply, "ok", 1), string(c.id))
	})
}

// Item calls the client with an entry of a listing or a change.
func (c *call) Item(out *wire.Out, item filecmd.Item) {
	name := "entry"
	if c.cmd.Flow == filecmd.Endless {
		name = "event"
	}
	out.Buf = appendString(appendHead(out.Buf, typeVoid, name, 1+len(c.cmd.Item)), string(c.id))
	out.Buf = appendFields(out.Buf, c.cmd.Item, item)
}

// Done answers the call, or tells the client that its watch has ended.
func (c *call) Done(out *wire.Out, result filecmd.Item, err error) {
	if c.settled {
		out.Buf = appendError(appendString(appendHead(out.Buf, typeVoid, "ended", 3), string(c.id)), err)
		return
	}
	c.line.settle(c, out, func(buf []byte) []byte {
		if err != nil {
			return appendError(appendHead(buf, typeReply, "error", 2), err)
		}
		return appendFields(appendHead(buf, typeReply, "ok", len(c.cmd.Result)), c.cmd.Result, result)
	})
}

// appendHead begins a message that has so many packets after its keyword.
func appendHead(buf []byte, typ byte, keyword string, more int) []byte {
	return appendKeyword(appendInteger(buf, typ, 1+more), keyword)
}

func appendFields(buf []byte, fields []filecmd.Field, item filecmd.Item) []byte {
	for _, field := range fields {
		switch field {
		case filecmd.Path:
			buf = appendString(buf, item.Path)
		case filecmd.Value:
			buf = appendBytes(buf, item.Value)
		default:
			var digits [20]byte
			buf = appendString(buf, string(strconv.AppendInt(digits[:0], field.Number(item), 10)))
		}
	}
	return buf
}

func appendError(buf []byte, err error) []byte {
	code := filecmd.Code(err)
	switch {
	case errors.Is(err, errMalformed):
		code = filecmd.Code(filecmd.ErrBadRequest)
	case errors.Is(err, errCancelled):
		code = 499
	}
	return appendString(appendInteger(buf, typeInteger, code), err.Error())
}
