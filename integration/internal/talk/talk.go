// Package talk speaks every client protocol of kvd through one small interface,
// so that a test can say the same thing on each port. Its SHP and packet clients
// share no code with the server's codecs.
package talk

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/filecmd"
)

// Request is a command. A protocol takes the fields that the verb needs.
type Request struct {
	Verb        string
	Path, Value string
	Cas         int64 // or the revision at which a watch starts
	// Of a table command: its words in text, or its extprot value in binary.
	Words   []string
	Extprot []byte
}

// Reply is what the protocols' replies have in common.
type Reply struct {
	Number int64 // a cas, or else the only number
	Value  string
}

// Refusal is an error reply. It matches kverr.ErrDenied or kverr.ErrTooLarge if it says so.
type Refusal struct {
	Text string
	kind error
}

func (r *Refusal) Error() string { return "refused: " + r.Text }
func (r *Refusal) Unwrap() error { return r.kind }

func refusal(code int, message string) error {
	r := &Refusal{Text: fmt.Sprint(code, " ", message)}
	switch code {
	case 403:
		r.kind = kverr.ErrDenied
	case 413:
		r.kind = kverr.ErrTooLarge
	}
	return r
}

// Protocol is a way to talk to a node.
type Protocol struct {
	Name string
	// Label is the protocol's name in metrics.
	Label string
	Addr  func(*harness.Node) string
	// Verbs lists every verb that the server knows, except the one for logging in.
	Verbs  []string
	Encode func(Request) []byte
	// Announce begins a frame whose body is to have that size.
	Announce func(size int) []byte
	// Garbage is input that breaks the framing. It is empty if there is no such input.
	Garbage string

	greet func(*Conn, Login) error
	read  func(*bufio.Reader) (Reply, error)
}

// Files returns the protocols that serve files, which cover the five ports.
func Files() []*Protocol { return []*Protocol{Doozer, Doozer08, Text, SHP, SHPBinary, Packet} }

// All returns every protocol.
func All() []*Protocol { return append(Files(), Binary) }

// Login says how to log in. If Role is empty, the protocols that allow it skip the login.
type Login struct {
	Role, Password string
	TLS            *tls.Config
}

// Conn is a connection that times out rather than hang a test.
type Conn struct {
	net.Conn
	protocol *Protocol
	in       *bufio.Reader
}

// Dial connects until the test ends, and fails it otherwise.
func (p *Protocol) Dial(t testing.TB, n *harness.Node, login Login) *Conn {
	t.Helper()
	c, err := p.Connect(n, login)
	if err != nil {
		t.Fatalf("%s as %q: %v", p.Name, login.Role, err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// Connect opens a connection that the caller must close.
func (p *Protocol) Connect(n *harness.Node, login Login) (*Conn, error) {
	socket, err := net.Dial("tcp", p.Addr(n))
	if err != nil {
		return nil, err
	}
	if login.TLS != nil {
		socket = tls.Client(socket, login.TLS)
	}
	c := &Conn{Conn: socket, protocol: p, in: bufio.NewReader(socket)}
	if err := c.SetDeadline(time.Now().Add(testutil.Patience)); err != nil {
		c.Close()
		return nil, err
	}
	if err := p.greet(c, login); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Send writes a request and does not wait.
func (c *Conn) Send(r Request) error {
	_, err := c.Write(c.protocol.Encode(r))
	return err
}

// Next reads a reply, an entry or an event. An error reply is a *Refusal.
func (c *Conn) Next() (Reply, error) { return c.protocol.read(c.in) }

// Do is Send and Next.
func (c *Conn) Do(r Request) (Reply, error) {
	if err := c.Send(r); err != nil {
		return Reply{}, err
	}
	return c.Next()
}

// Watch asks for the first change to path from a revision on, which Next then returns.
func (c *Conn) Watch(path string, from int64) error {
	r := Request{Verb: "WATCH", Path: path, Cas: from}
	switch c.protocol {
	case Doozer08:
		r.Verb = "WAIT"
	case SHP, SHPBinary, Packet:
		_, err := c.Do(r) // these acknowledge it
		return err
	}
	return c.Send(r)
}

// fileWords returns a file command's arguments. A TXN has one step, which sets the file.
func fileWords(r Request) (words []string) {
	for _, field := range filecmd.Lookup([]byte(r.Verb)).Args {
		switch field {
		case filecmd.Path:
			words = append(words, r.Path)
		case filecmd.Value:
			words = append(words, r.Value)
		case filecmd.Cas, filecmd.Revision:
			words = append(words, fmt.Sprint(r.Cas))
		case filecmd.Steps:
			words = append(words, "SET", r.Path, fmt.Sprint(r.Cas), r.Value)
		default:
			words = append(words, "0")
		}
	}
	return words
}

func readN(in io.Reader, n int) ([]byte, error) {
	b := make([]byte, n)
	_, err := io.ReadFull(in, b)
	return b, err
}

// readSized reads a big-endian size of that width, and then so many bytes.
func readSized(in io.Reader, width int) ([]byte, error) {
	digits, err := readN(in, width)
	if err != nil {
		return nil, err
	}
	size := 0
	for _, digit := range digits {
		size = size<<8 | int(digit)
	}
	return readN(in, size)
}
