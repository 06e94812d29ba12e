// Package doozerclient reads from a server that speaks doozer 0.8: doozerd, or
// kvd's own port. It encodes the few fields it needs itself, since generated
// code would register message names that clash with those of the published
// doozer client in a program that links both. It is a part of the kvd server and
// no supported API.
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

// Dial connects, and presents secret unless it is empty. The server has
// limits.QuorumWait to answer, from when its name has been looked up.
func Dial(ctx context.Context, addr, secret string, tlsConfig *tls.Config) (*Conn, error) {
	resolver := netaddr.NewResolver(net.DefaultResolver.LookupHost)
	defer resolver.Close()
	endpoint, err := resolver.Resolve(ctx, addr)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, limits.QuorumWait)
	defer cancel()
	return DialEndpoint(ctx, endpoint, secret, tlsConfig)
}

// DialEndpoint is Dial for a server that has been looked up, and only ctx bounds it.
func DialEndpoint(
	ctx context.Context, endpoint netaddr.Endpoint, secret string, tlsConfig *tls.Config,
) (*Conn, error) {
	socket, err := endpoint.Dial(ctx, tlsConfig)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket, in: bufio.NewReader(socket)}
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
	path := "/ctl/node/" + string(self.value) + "/" + name
	file, err := c.call(ctx, request{verb: verbGet, path: path})
	return string(file.value), err
}

// ClusterID returns the id of the server's cluster. It is "" from doozerd, and from the
// first release of kvd.
func (c *Conn) ClusterID(ctx context.Context) (string, error) {
	self, err := c.call(ctx, request{verb: verbSelf, value: "kvd.cluster"})
	return self.path, err
}

// Rev returns the server's revision.
func (c *Conn) Rev(ctx context.Context) (int64, error) {
	resp, err := c.call(ctx, request{verb: verbRev})
	return resp.rev, err
}

// call sends one request, and turns an error response into an error.
func (c *Conn) call(ctx context.Context, req request) (response, error) {
	responses, err := c.exchange(ctx, []request{req})
	if err != nil {
		return response{}, err
	}
	return responses[0], responses[0].err()
}

// exchange is roundTrip that closes the connection if ctx ends, and then fails
// with ctx's error.
func (c *Conn) exchange(ctx context.Context, requests []request) ([]response, error) {
	stopInterrupt := context.AfterFunc(ctx, c.Close)
	defer stopInterrupt()
	responses, err := c.roundTrip(requests)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return responses, err
}

// roundTrip pipelines requests and returns their responses in the same order. The
// server answers in any order, so each request is tagged with its position plus one.
func (c *Conn) roundTrip(requests []request) ([]response, error) {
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
	responses := make([]response, len(requests))
	for range requests {
		resp, err := c.readResponse()
		if err != nil {
			return nil, err
		}
		known := 1 <= resp.tag && resp.tag <= uint64(len(requests))
		if !known || responses[resp.tag-1].tag != 0 {
			return nil, errNotDoozer
		}
		responses[resp.tag-1] = resp
	}
	return responses, nil
}

func (c *Conn) readResponse() (response, error) {
	var header [headerSize]byte
	_, err := io.ReadFull(c.in, header[:])
	if errors.Is(err, io.EOF) {
		return response{}, errors.New("the server closed the connection")
	}
	if err != nil {
		return response{}, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > limits.Frame {
		return response{}, errNotDoozer
	}
	message := make([]byte, size)
	if _, err := io.ReadFull(c.in, message); err != nil {
		return response{}, err
	}
	return parseResponse(message)
}
