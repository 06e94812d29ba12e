package doozer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"kvd/internal/kverr"
	"kvd/proto/wire"
)

const headerSize = 4

// readFrame decodes the next frame into m. If the frame is too large the error
// is an ErrTooLarge, and m has its tag if that has arrived.
func readFrame(c *wire.Conn, m proto.Message) error {
	if err := c.NextFrame(); err != nil {
		return err
	}
	header, err := c.Next(headerSize)
	if err != nil {
		return err
	}
	body, tooLarge := c.Next(int(min(binary.BigEndian.Uint32(header), math.MaxInt32)))
	if errors.Is(tooLarge, kverr.ErrTooLarge) {
		body = leadingField(c)
	} else if tooLarge != nil {
		return tooLarge
	}
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(body, m); err != nil && tooLarge == nil {
		return err
	}
	return tooLarge
}

// leadingField returns the first field of the bytes at hand. Encoders put the tag there.
func leadingField(c *wire.Conn) []byte {
	start, _ := c.Peek(c.Reader().Buffered())
	_, _, size := protowire.ConsumeField(start)
	return start[:max(size, 0)]
}

func appendFrame(out *wire.Out, m proto.Message) {
	start := len(out.Buf)
	buf, err := proto.MarshalOptions{AllowPartial: true}.MarshalAppend(append(out.Buf, 0, 0, 0, 0), m)
	if err != nil {
		panic(fmt.Sprintf("cannot encode a reply: %v", err))
	}
	binary.BigEndian.PutUint32(buf[start:], uint32(len(buf)-start-headerSize))
	out.Buf = buf
}
