package harness

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"

	"kvd/internal/kverr"
	"kvd/proto/doozer/streampb"
)

// Clobber is the cas that any file matches.
const Clobber = -1

// Doozer is a connection in the streaming dialect, safe for concurrent use. It
// never retries, so a test sees just what the server said.
type Doozer struct {
	conn    net.Conn
	sending sync.Mutex
	reading sync.Mutex
	ended   chan struct{}

	mu      sync.Mutex
	lastTag int32
	calls   map[int32]*Call
	err     error
}

// DoozerError is a refusal by the server.
type DoozerError struct {
	Code   streampb.Response_Err
	Detail string
}

func (e *DoozerError) Error() string { return fmt.Sprintf("%v: %s", e.Code, e.Detail) }

// Is matches the errors of package kverr that a code or the start of a detail stands for.
func (e *DoozerError) Is(target error) bool {
	return e.Code == streampb.Response_CAS_MISMATCH && target == kverr.ErrCASMismatch ||
		e.Code == streampb.Response_OTHER && strings.HasPrefix(e.Detail, target.Error())
}

// Call is a request whose responses wait, however many, until they are taken.
type Call struct {
	Tag int32

	doozer    *Doozer
	responses []*streampb.Response
	arrived   chan struct{}
}

// Doozer connects to the node until the test ends.
func (n *Node) Doozer() *Doozer {
	n.t.Helper()
	d, err := DialDoozer(n.DoozerAddr)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(d.Close)
	return d
}

// DialDoozer opens a connection that the caller must close.
func DialDoozer(addr string) (*Doozer, error) {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return nil, err
	}
	d := &Doozer{conn: conn, calls: map[int32]*Call{}, ended: make(chan struct{})}
	go func() {
		defer close(d.ended)
		for in := bufio.NewReader(conn); d.err == nil; {
			d.reading.Lock()
			d.reading.Unlock() //nolint:staticcheck // only a gate
			d.err = d.receive(in)
		}
	}()
	return d, nil
}

// Close ends the connection and the calls on it.
func (d *Doozer) Close() {
	d.conn.Close()
	<-d.ended
}

// Deafen stops reading the socket after one more response. The caller must resume before Close.
func (d *Doozer) Deafen() (resume func()) {
	_ = d.conn.(*net.TCPConn).SetReadBuffer(64 << 10) // or the kernel would read in its stead
	d.reading.Lock()
	return sync.OnceFunc(d.reading.Unlock)
}

func (d *Doozer) receive(in io.Reader) error {
	var size [4]byte
	if _, err := io.ReadFull(in, size[:]); err != nil {
		return err
	}
	message := make([]byte, binary.BigEndian.Uint32(size[:]))
	if _, err := io.ReadFull(in, message); err != nil {
		return err
	}
	response := new(streampb.Response)
	if err := proto.Unmarshal(message, response); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	call := d.calls[response.GetTag()]
	if call == nil {
		return fmt.Errorf("a response that nobody asked for: %v", response)
	}
	if response.GetFlags()&int32(streampb.Response_DONE) != 0 {
		delete(d.calls, call.Tag)
	}
	call.responses = append(call.responses, response)
	select {
	case call.arrived <- struct{}{}:
	default:
	}
	return nil
}

// DoozerFrame encodes a request for a test that handles the socket itself.
func DoozerFrame(tag int32, verb streampb.Request_Verb, request *streampb.Request) []byte {
	request.Tag, request.Verb = &tag, &verb
	message, _ := proto.Marshal(request) // every field is optional
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(message))), message...)
}

// Send writes a request and does not wait. A failure shows in Next.
func (d *Doozer) Send(verb streampb.Request_Verb, request *streampb.Request) *Call {
	d.mu.Lock()
	d.lastTag++
	call := &Call{Tag: d.lastTag, doozer: d, arrived: make(chan struct{}, 1)}
	d.calls[call.Tag] = call
	d.mu.Unlock()

	d.sending.Lock()
	defer d.sending.Unlock()
	if _, err := d.conn.Write(DoozerFrame(call.Tag, verb, request)); err != nil {
		d.conn.Close()
	}
	return call
}

// Next waits for a response. One with an error code comes with a *DoozerError.
func (c *Call) Next(ctx context.Context) (*streampb.Response, error) {
	for ended := false; ; {
		switch response := c.take(); {
		case response != nil && response.ErrCode != nil:
			return response, &DoozerError{response.GetErrCode(), response.GetErrDetail()}
		case response != nil:
			return response, nil
		case ended:
			return nil, c.doozer.err
		}
		select {
		case <-c.arrived:
		case <-c.doozer.ended:
			ended = true
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (c *Call) take() (response *streampb.Response) {
	c.doozer.mu.Lock()
	defer c.doozer.mu.Unlock()
	if len(c.responses) > 0 {
		response, c.responses[0], c.responses = c.responses[0], nil, c.responses[1:]
	}
	return response
}

// Get returns a file's value and cas, which is 0 if it is missing.
func (d *Doozer) Get(ctx context.Context, path string) (value string, cas int64, err error) {
	response, err := d.Send(streampb.Request_GET, &streampb.Request{Path: &path}).Next(ctx)
	return string(response.GetValue()), response.GetCas(), err
}

// Set writes a file and returns its new cas.
func (d *Doozer) Set(ctx context.Context, path string, cas int64, value string) (int64, error) {
	response, err := d.Send(streampb.Request_SET, &streampb.Request{Path: &path, Cas: &cas, Value: []byte(value)}).Next(ctx)
	return response.GetCas(), err
}

// Del deletes a file.
func (d *Doozer) Del(ctx context.Context, path string, cas int64) error {
	_, err := d.Send(streampb.Request_DEL, &streampb.Request{Path: &path, Cas: &cas}).Next(ctx)
	return err
}

// Watch streams changes from a revision on, or from now if that is 0.
func (d *Doozer) Watch(glob string, from int64) *Call {
	return d.Send(streampb.Request_WATCH, &streampb.Request{Path: &glob, Cas: &from})
}
