// Package doozertest is the doozer client of kvd's tests and benchmark. It has the
// framing that both dialects share, and a pipelined client of the streaming dialect.
//
// It does not import package doozer, so that package's own tests can use it, and
// so that a mistake in the server's framing is not repeated here.
//
// The package is a part of the kvd server and no supported API.
package doozertest

import (
	"encoding/binary"
	"io"
	"slices"

	"google.golang.org/protobuf/proto"
)

// HeaderSize is the length of the big-endian size that precedes each message.
const HeaderSize = 4

// Header returns the start of a frame whose message has size bytes.
func Header(size int) []byte {
	return binary.BigEndian.AppendUint32(nil, uint32(size))
}

// Frame returns the frame of a message of either dialect.
func Frame(m proto.Message) []byte { return AppendFrame(nil, m) }

// AppendFrame appends the frame of a message of either dialect to dst.
func AppendFrame(dst []byte, m proto.Message) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, HeaderSize)...)
	// Marshalling cannot fail, since neither dialect has a required field.
	dst, _ = proto.MarshalOptions{}.MarshalAppend(dst, m)
	binary.BigEndian.PutUint32(dst[start:], uint32(len(dst)-start-HeaderSize))
	return dst
}

// ReadFrame reads one frame from in and decodes it into m. It returns io.EOF if
// the input ends before the frame begins.
func ReadFrame(in io.Reader, m proto.Message) error {
	frames := frameReader{in: in}
	return frames.read(m)
}

// frameReader reads frame after frame through one buffer.
type frameReader struct {
	in     io.Reader
	header [HeaderSize]byte
	body   []byte
}

func (r *frameReader) read(m proto.Message) error {
	if _, err := io.ReadFull(r.in, r.header[:]); err != nil {
		return err
	}
	size := int(binary.BigEndian.Uint32(r.header[:]))
	r.body = slices.Grow(r.body[:0], size)[:size]
	if _, err := io.ReadFull(r.in, r.body); err != nil {
		return err
	}
	return proto.Unmarshal(r.body, m)
}
