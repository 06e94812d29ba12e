package wiretest

import (
	"errors"
	"net"
	"os"
	"strings"
	"testing"

	"kvd/internal/testutil"
)

// Peer is the client's end of a connection, driven step by step by a test. A step
// that fails ends the test, so the methods belong to the test's goroutine. Most of
// them return the peer, so that steps can be chained.
type Peer struct {
	// Conn is for a test that handles errors itself. Reading goes through In.
	net.Conn
	In *Input
	T  testing.TB
	// Codec is used by Send and Reply, and so by Expect, Ask and Script. A test may
	// replace it when the connection changes its framing.
	Codec Codec
	// Vars is the peer's own at first. Peers that are given the same map share it.
	Vars Vars
}

// A Codec translates between a protocol's frames and the text that its tests are
// written in.
type Codec interface {
	// Encode returns the frame of a request.
	Encode(request string) ([]byte, error)
	// Decode reads one reply and returns its text.
	Decode(in *Input) (string, error)
}

// Lines is the Codec of a protocol whose messages are lines. Its value is the line
// ending, such as "\n" or "\r\n".
type Lines string

// Encode adds the line ending.
func (ending Lines) Encode(request string) ([]byte, error) {
	return []byte(request + string(ending)), nil
}

// Decode reads through the next LF and removes the line ending.
func (ending Lines) Decode(in *Input) (string, error) {
	line, err := in.ReadString('\n')
	return strings.TrimSuffix(line, string(ending)), err
}

// Connect returns a peer on a connection made by Dial.
func Connect(t testing.TB, addr string, codec Codec) *Peer {
	t.Helper()
	return NewPeer(t, Dial(t, addr), codec)
}

// NewPeer returns a peer on a connection that the test has made, such as one with TLS.
func NewPeer(t testing.TB, conn net.Conn, codec Codec) *Peer {
	return &Peer{Conn: conn, In: NewInput(conn), T: t, Codec: codec, Vars: Vars{}}
}

// Send encodes the requests, with known $variables filled in, and writes them in one piece.
func (p *Peer) Send(requests ...string) *Peer {
	p.T.Helper()
	var frames []byte
	for _, request := range requests {
		frame, err := p.Codec.Encode(p.Vars.Expand(request))
		testutil.Must(p.T, err)
		frames = append(frames, frame...)
	}
	return p.SendBytes(frames)
}

// SendBytes writes b as it is.
func (p *Peer) SendBytes(b []byte) *Peer {
	if _, err := p.Write(b); err != nil {
		p.T.Helper() // only on failure, because benchmarks call this in their loops
		p.T.Fatal(err)
	}
	return p
}

// SendRaw writes text as it is.
func (p *Peer) SendRaw(text string) *Peer {
	p.T.Helper()
	return p.SendBytes([]byte(text))
}

// EndInput tells the server that nothing more will be sent. The peer can still read.
func (p *Peer) EndInput() *Peer {
	p.T.Helper()
	testutil.Must(p.T, p.Conn.(interface{ CloseWrite() error }).CloseWrite())
	return p
}

// Reply reads one reply and returns its text.
func (p *Peer) Reply() string {
	p.T.Helper()
	reply, err := p.Codec.Decode(p.In)
	if err != nil {
		p.T.Fatalf("no reply: %v", err)
	}
	return reply
}

// Skip reads n bytes and drops them.
func (p *Peer) Skip(n int) *Peer {
	if got, err := p.In.Discard(n); err != nil {
		p.T.Helper()
		p.T.Fatalf("after %d of %d bytes: %v", got, n, err)
	}
	return p
}

// ExpectClosed requires that the server closes the connection and sends nothing more.
func (p *Peer) ExpectClosed() {
	p.T.Helper()
	b, err := p.In.ReadByte()
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.T.Fatalf("the connection is open: read %q, %v", b, err)
	}
}
