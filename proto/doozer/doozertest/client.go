package doozertest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"kvd/proto/doozer/streampb"
)

const readBuffer = 64 << 10

// ErrUnsolicited ends a connection on which a response matched no open request.
var ErrUnsolicited = errors.New("a response that nobody asked for")

// Client is a connection in the streaming dialect, safe for concurrent use. It
// never retries or fails over, so its caller sees just what the server said.
//
// The benchmark's figures include this client's cost, so Queue and Call.Next must
// not gain allocations, locks or system calls.
type Client struct {
	socket  net.Conn
	running sync.WaitGroup
	queued  chan struct{}                 // wakes writeLoop
	ended   chan struct{}                 // closed after the last response is delivered
	resumed atomic.Pointer[chan struct{}] // set by PauseReading, and closed to resume

	writing sync.Mutex // taken before mu
	batch   []byte     // the frames being written

	mu      sync.Mutex
	unsent  []byte
	lastTag int32
	calls   map[int32]*Call // the requests whose last response has not arrived
	err     error           // why the connection ended
}

// Dial opens a connection that the caller must close. ctx bounds only the dialling.
func Dial(ctx context.Context, addr string) (*Client, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &Client{
		socket: socket,
		queued: make(chan struct{}, 1),
		ended:  make(chan struct{}),
		calls:  map[int32]*Call{},
	}
	c.running.Go(c.writeLoop)
	c.running.Go(func() {
		c.fail(c.readLoop())
		close(c.ended)
	})
	return c, nil
}

// Close ends the connection and the calls on it.
func (c *Client) Close() {
	c.fail(net.ErrClosed)
	c.running.Wait()
}

// fail closes the socket, and keeps err as the reason unless there is an earlier one.
func (c *Client) fail(err error) {
	c.mu.Lock()
	if c.err == nil {
		c.err = err
	}
	c.mu.Unlock()
	c.socket.Close()
}

// Send fills in the request's tag and verb, and returns once the request is written
// to the socket. A failure to write shows in Call.Next.
func (c *Client) Send(verb streampb.Request_Verb, request *streampb.Request) *Call {
	call, _ := c.enqueue(verb, request)
	c.flush()
	return call
}

// Queue is like Send, but leaves the writing to another goroutine. All requests that
// are queued during one write share the next.
func (c *Client) Queue(verb streampb.Request_Verb, request *streampb.Request) *Call {
	call, first := c.enqueue(verb, request)
	if first {
		select {
		case c.queued <- struct{}{}:
		default:
		}
	}
	return call
}

// enqueue adds a request to the unsent frames, and reports whether it is the first
// of them. If it is not, the caller that added the first has a flush on its way.
func (c *Client) enqueue(verb streampb.Request_Verb, request *streampb.Request) (*Call, bool) {
	call := &Call{client: c, verb: verb, next: make(chan *streampb.Response, 1)}
	request.Tag = &call.tag
	request.Verb = &call.verb

	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastTag++
	call.tag = c.lastTag
	c.calls[call.tag] = call
	first := len(c.unsent) == 0
	c.unsent = AppendFrame(c.unsent, request)
	return call, first
}

func (c *Client) writeLoop() {
	for {
		select {
		case <-c.queued:
			c.flush()
		case <-c.ended:
			return
		}
	}
}

// flush writes all unsent frames at once.
func (c *Client) flush() {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	c.batch, c.unsent = c.unsent, c.batch[:0]
	c.mu.Unlock()
	if len(c.batch) == 0 {
		return
	}
	if _, err := c.socket.Write(c.batch); err != nil {
		c.fail(err)
	}
}

// PauseReading makes the client stop reading its socket after at most one more
// response, as a stalled client would. The caller must resume before Close.
func (c *Client) PauseReading() (resume func()) {
	// With a large buffer, the kernel would go on reading in the client's place.
	_ = c.socket.(*net.TCPConn).SetReadBuffer(readBuffer)
	resumed := make(chan struct{})
	c.resumed.Store(&resumed)
	return sync.OnceFunc(func() { close(resumed) })
}

func (c *Client) readLoop() error {
	frames := frameReader{in: bufio.NewReaderSize(c.socket, readBuffer)}
	for {
		if resumed := c.resumed.Load(); resumed != nil {
			<-*resumed
		}
		response := new(streampb.Response)
		if err := frames.read(response); err != nil {
			return err
		}
		if err := c.deliver(response); err != nil {
			return err
		}
	}
}

// deliver hands a response to its call, and never waits for the call's owner.
func (c *Client) deliver(response *streampb.Response) error {
	c.mu.Lock()
	call := c.calls[response.GetTag()]
	if call == nil {
		c.mu.Unlock()
		return fmt.Errorf("%w: %v", ErrUnsolicited, response)
	}
	if isLast(response) {
		delete(c.calls, call.tag)
	}
	behind := len(call.next) > 0 || len(call.backlog) > 0
	if behind {
		call.backlog = append(call.backlog, response)
	}
	c.mu.Unlock()

	if !behind {
		call.next <- response // has room: with no backlog, nobody else sends
	}
	return nil
}

func isLast(response *streampb.Response) bool {
	return response.GetFlags()&int32(streampb.Response_DONE) != 0
}
