package doozertest

import (
	"context"
	"fmt"
	"strings"

	"kvd/internal/kverr"
	"kvd/proto/doozer/streampb"
)

// Call is a request that has been sent. Its responses wait, however many there are,
// until Next takes them. One goroutine at a time may call Next.
type Call struct {
	client *Client
	tag    int32
	verb   streampb.Request_Verb

	// The oldest waiting response is in next, and the others are in backlog, which
	// client.mu guards. A request with a single response thus needs only the channel.
	next    chan *streampb.Response
	backlog []*streampb.Response
}

// Next waits for a response. One that has an error code comes with an *Error.
// Responses that arrived before the connection ended are still returned.
func (c *Call) Next(ctx context.Context) (*streampb.Response, error) {
	var response *streampb.Response
	select {
	case response = <-c.next:
	case <-c.client.ended:
		if len(c.next) == 0 {
			return nil, c.client.err
		}
		response = <-c.next
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if !isLast(response) {
		c.refill()
	}
	if response.ErrCode != nil {
		return response, &Error{Code: response.GetErrCode(), Detail: response.GetErrDetail()}
	}
	return response, nil
}

// refill moves the oldest response of the backlog into next, if that is empty.
func (c *Call) refill() {
	c.client.mu.Lock()
	defer c.client.mu.Unlock()
	if len(c.backlog) == 0 {
		return
	}
	select {
	case c.next <- c.backlog[0]:
		c.backlog[0] = nil
		c.backlog = c.backlog[1:]
	default:
	}
}

// Error is a refusal by the server.
type Error struct {
	Code   streampb.Response_Err
	Detail string
}

func (e *Error) Error() string { return fmt.Sprintf("%v: %s", e.Code, e.Detail) }

// Is matches the error of package kverr that the code, or the start of the detail,
// stands for.
func (e *Error) Is(target error) bool {
	switch e.Code {
	case streampb.Response_CAS_MISMATCH:
		return target == kverr.ErrCASMismatch
	case streampb.Response_OTHER:
		return strings.HasPrefix(e.Detail, target.Error())
	}
	return false
}
