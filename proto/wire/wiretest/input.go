package wiretest

import (
	"bufio"
	"bytes"
	"io"

	"kvd/internal/kverr"
)

// Input has the reading methods of a wire.Conn over any reader, so that a decoder
// can be fuzzed without sockets, or read a server's replies.
type Input struct{ *bufio.Reader }

// NewInput returns an Input that reads r.
func NewInput(r io.Reader) *Input { return &Input{bufio.NewReader(r)} }

// InputOf returns an Input that holds b.
func InputOf(b []byte) *Input { return NewInput(bytes.NewReader(b)) }

// Next reads n bytes.
func (in *Input) Next(n int) ([]byte, error) { return in.Append(nil, n) }

// Append reads n bytes onto dst.
func (in *Input) Append(dst []byte, n int) ([]byte, error) {
	dst = append(dst, make([]byte, n)...)
	_, err := io.ReadFull(in, dst[len(dst)-n:])
	if err == io.EOF {
		err = io.ErrUnexpectedEOF
	}
	return dst, err
}

// ReadLine reads through the next LF and returns what came before it.
func (in *Input) ReadLine(limit int) ([]byte, error) {
	line, err := in.ReadBytes('\n')
	if err != nil {
		return nil, err
	}
	return line[:len(line)-1], kverr.CheckSize("line", len(line)-1, limit)
}

// Charge always finds room.
func (*Input) Charge(int) error { return nil }
