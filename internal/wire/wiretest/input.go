package wiretest

import (
	"bytes"
	"io"

	"kvd/internal/kverr"
)

// Input has the reading methods of a wire.Conn over bytes in memory, so that a
// decoder can be fuzzed without sockets.
type Input struct {
	Unread []byte
}

// Next reads n bytes.
func (in *Input) Next(n int) ([]byte, error) {
	if n > len(in.Unread) {
		return nil, io.ErrUnexpectedEOF
	}
	b := in.Unread[:n:n]
	in.Unread = in.Unread[n:]
	return b, nil
}

// Append reads n bytes onto dst.
func (in *Input) Append(dst []byte, n int) ([]byte, error) {
	b, err := in.Next(n)
	return append(dst, b...), err
}

// ReadLine reads through the next LF and returns what came before it.
func (in *Input) ReadLine(limit int) ([]byte, error) {
	line, rest, found := bytes.Cut(in.Unread, []byte{'\n'})
	if !found {
		return nil, io.ErrUnexpectedEOF
	}
	in.Unread = rest
	return line, kverr.CheckSize("line", len(line), limit)
}

// Charge always finds room.
func (*Input) Charge(int) error { return nil }
