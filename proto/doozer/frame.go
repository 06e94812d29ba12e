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

// readFrame decodes the next frame into m. Either result ends the connection, but
// a frame that is too large is answered first: m then has its tag, if that has arrived.
func readFrame(c *wire.Conn, m proto.Message) (tooLarge, err error) {
	if err := c.NextFrame(); err != nil {
		return nil, err
	}
	header, err := c.Next(headerSize)
	if err != nil {
		return nil, err
	}
	options := proto.UnmarshalOptions{DiscardUnknown: true}
	size := min(binary.BigEndian.Uint32(header), math.MaxInt32)
	body, err := c.Next(int(size))
	if errors.Is(err, kverr.ErrTooLarge) {
		_ = options.Unmarshal(leadingField(c), m) // the refusal can do without a tag
		return err, nil
	}
	if err != nil {
		return nil, err
	}
	return nil, options.Unmarshal(body, m)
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
