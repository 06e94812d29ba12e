// Package doozerclient reads from a server that speaks doozer 0.8: doozerd, or
// kvd's own port. It encodes the few fields it needs itself, since generated
// code would register message names that clash with those of the published
// doozer client in a program that links both.
package doozerclient

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"kvd/internal/limits"
	"kvd/internal/netaddr"
)

// Conn is a connection for one goroutine. After an error it can only be closed.
type Conn struct {
	socket net.Conn
	in     *bufio.Reader
}

// Dial connects, and presents secret unless it is empty.
func Dial(ctx context.Context, addr, secret string, tlsConfig *tls.Config) (*Conn, error) {
	socket, err := netaddr.Dial(ctx, addr, tlsConfig)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket, bufio.NewReader(socket)}
	if secret != "" {
		if _, err := c.call(ctx, request{verb: verbAccess, value: secret}); err != nil {
			c.Close()
			return nil, err
		}
	}
	return c, nil
}

// Close ends the connection.
func (c *Conn) Close() { c.socket.Close() }

// NodeFile returns a file of the server's own directory under /ctl/node, or ""
// if it has none.
func (c *Conn) NodeFile(ctx context.Context, name string) (string, error) {
	self, err := c.call(ctx, request{verb: verbSelf})
	if err != nil {
		return "", err
	}
	file, err := c.call(ctx, request{verb: verbGet, path: "/ctl/node/" + string(self.value) + "/" + name})
	return string(file.value), err
}

func (c *Conn) call(ctx context.Context, req request) (response, error) {
	responses, err := c.exchange(ctx, []request{req})
	if err != nil {
		return response{}, err
	}
	return responses[0], responses[0].err()
}

// exchange pipelines requests and returns their responses in the same order.
func (c *Conn) exchange(ctx context.Context, requests []request) (responses []response, err error) {
	defer context.AfterFunc(ctx, c.Close)()
	defer func() {
		if ctx.Err() != nil {
			responses, err = nil, ctx.Err()
		}
	}()
	var out []byte
	for i, req := range requests {
		out = req.appendFrame(out, i+1)
	}
	if err := c.socket.SetDeadline(time.Now().Add(limits.FrameTime)); err != nil {
		return nil, err
	}
	if _, err := c.socket.Write(out); err != nil {
		return nil, err
	}
	responses = make([]response, len(requests))
	for range requests {
		resp, err := c.read()
		if err != nil {
			return nil, err
		}
		if resp.tag-1 >= uint64(len(requests)) || responses[resp.tag-1].tag != 0 {
			return nil, errForeign
		}
		responses[resp.tag-1] = resp
	}
	return responses, nil
}

func (c *Conn) read() (response, error) {
	var header [4]byte
	if _, err := io.ReadFull(c.in, header[:]); errors.Is(err, io.EOF) {
		return response{}, errors.New("the server closed the connection")
	} else if err != nil {
		return response{}, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > limits.Frame {
		return response{}, errForeign
	}
	message := make([]byte, size)
	if _, err := io.ReadFull(c.in, message); err != nil {
		return response{}, err
	}
	return parseResponse(message)
}
