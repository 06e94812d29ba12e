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
	"fmt"
	"io"
	"net"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/netaddr"
)

const (
	verbGet    = 1
	verbRev    = 5
	verbGetDir = 14
	verbStat   = 16
	verbSelf   = 20
	verbAccess = 99
)

const (
	codeTooLate = 4
	codeIsDir   = 21
)

var errForeign = errors.New("the reply is not doozer 0.8: is this the right port, and does it want TLS?")

type request struct {
	verb   uint64
	path   string
	value  string
	offset int
	rev    int64 // 0 is left out, which means the present
}

type response struct {
	tag, code, length uint64
	rev               int64
	path, detail      string
	value             []byte
}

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

func (r request) appendFrame(dst []byte, tag int) []byte {
	start := len(dst)
	dst = append(dst, 0, 0, 0, 0)
	number := func(field protowire.Number, n uint64) {
		dst = protowire.AppendVarint(protowire.AppendTag(dst, field, protowire.VarintType), n)
	}
	text := func(field protowire.Number, s string) {
		if s != "" {
			dst = protowire.AppendString(protowire.AppendTag(dst, field, protowire.BytesType), s)
		}
	}
	number(1, uint64(tag))
	number(2, r.verb)
	text(4, r.path)
	text(5, r.value)
	number(7, uint64(r.offset))
	if r.rev != 0 {
		number(9, uint64(r.rev))
	}
	binary.BigEndian.PutUint32(dst[start:], uint32(len(dst)-start-4))
	return dst
}

func parseResponse(message []byte) (r response, err error) {
	for len(message) > 0 {
		field, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return response{}, errForeign
		}
		_, _, tagSize := protowire.ConsumeTag(message)
		var number uint64
		var data []byte
		switch kind {
		case protowire.VarintType:
			number, _ = protowire.ConsumeVarint(message[tagSize:])
		case protowire.BytesType:
			data, _ = protowire.ConsumeBytes(message[tagSize:])
		}
		message = message[size:]
		switch field {
		case 1:
			r.tag = number
		case 3:
			r.rev = int64(number)
		case 5:
			r.path = string(data)
		case 6:
			r.value = data
		case 8:
			r.length = number
		case 100:
			r.code = number
		case 101:
			r.detail = string(data)
		}
	}
	return r, nil
}

func (r response) err() error {
	switch {
	case r.code == 0:
		return nil
	case r.code == codeTooLate:
		return kverr.ErrCompacted
	case r.detail == kverr.ErrDenied.Error():
		return fmt.Errorf("%w: the secret is wrong or missing", kverr.ErrDenied)
	case r.detail != "":
		return errors.New(r.detail)
	}
	return fmt.Errorf("doozer error %d", r.code)
}
