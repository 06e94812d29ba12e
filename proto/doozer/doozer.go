// Package doozer speaks doozer's two dialects: the streaming one of its protocol
// specification, and 0.8, which nearly every published client speaks. They share
// a framing and most meanings, but not their numbers, so each has its own port.
//
// A dialect is a table of verbs and a way to encode replies. Package filecmd runs
// the verbs.
package doozer

//go:generate go run ./gen streampb/stream.proto v08pb/v08.proto

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"kvd/internal/kverr"
	"kvd/proto/filecmd"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
)

const headerSize = 4

// Refusals that only these dialects give.
var (
	errUnknownVerb = errors.New("unknown verb")
	errMissingArg  = errors.New("missing argument")
	errTagInUse    = errors.New("tag in use")
	errRange       = errors.New("offset out of range")
)

// fields is a set of the fields of a request that a verb may require.
type fields uint8

const (
	hasPath    fields = 1 << iota
	hasVersion        // cas or rev
	hasID
	hasOffset
)

// verb is a row of a dialect's table. R is the dialect's request. One of the three
// functions is set, and that says which right the verb needs.
type verb[R any] struct {
	requires fields
	read     func(R, filecmd.ReadCall)
	write    func(R, filecmd.WriteCall)
	open     func(R) // needs no right
}

// start runs the verb, or returns why a request with the given fields may not. A
// missing right is reported before a missing field.
func (v verb[R]) start(r R, files *filecmd.Conn, call filecmd.Call, given fields) (err error) {
	var reading filecmd.ReadCall
	var writing filecmd.WriteCall
	switch {
	case v.read != nil:
		reading, err = files.AdmitRead(call)
	case v.write != nil:
		writing, err = files.AdmitWrite(call)
	}
	switch {
	case err != nil:
		return err
	case v.requires&^given != 0:
		return errMissingArg
	case v.read != nil:
		v.read(r, reading)
	case v.write != nil:
		v.write(r, writing)
	default:
		v.open(r)
	}
	return nil
}

// names lists a table's verbs.
func names[V comparable, R any](table map[V]verb[R]) (list []string) {
	for v := range table {
		list = append(list, fmt.Sprint(v))
	}
	slices.Sort(list)
	return list
}

// client is what both dialects know of a connection.
type client struct {
	conn    *wire.Conn
	roles   *auth.Roles
	caller  *service.Caller
	files   *filecmd.Conn
	cursors *service.Cursors
}

func newClient(c *wire.Conn, cfg Config, cursors *service.Cursors) client {
	caller := cfg.Service.NewCaller(cfg.Roles.Anonymous())
	files := filecmd.NewConn(c, caller)
	return client{conn: c, roles: cfg.Roles, caller: caller, files: files, cursors: cursors}
}

func fieldIf(present bool, field fields) fields {
	if present {
		return field
	}
	return 0
}

// access is ACCESS: it adds the rights of whichever role has that password.
func (c *client) access(call filecmd.Call, secret []byte) {
	if !c.roles.Enabled() && len(secret) > 0 {
		// The client expects a protection that this server lacks.
		call.Fail(kverr.ErrDenied)
		return
	}
	grant, err := c.roles.Login(c.conn.Context(), c.conn.RemoteAddr(), auth.AnyRole, string(secret))
	if err != nil {
		call.Fail(err)
		return
	}
	c.caller.AddGrant(grant)
	call.Succeed(filecmd.Item{})
}

// readFrame decodes the next frame into m. If the frame is too large the error
// is an ErrTooLarge, and m has its tag if that has arrived.
func readFrame(c *wire.Conn, m proto.Message) error {
	if err := c.NextFrame(); err != nil {
		return err
	}
	header, err := c.Next(headerSize)
	if err != nil {
		return err
	}
	body, tooLarge := c.Next(int(min(binary.BigEndian.Uint32(header), math.MaxInt32)))
	if errors.Is(tooLarge, kverr.ErrTooLarge) {
		body = leadingField(c)
	} else if tooLarge != nil {
		return tooLarge
	}
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(body, m); err != nil && tooLarge == nil {
		return err
	}
	return tooLarge
}

// leadingField returns the first field of the bytes at hand. Encoders put the tag there.
func leadingField(c *wire.Conn) []byte {
	start, _ := c.Peek(c.Reader().Buffered())
	_, _, size := protowire.ConsumeField(start)
	return start[:max(size, 0)]
}

func appendFrame(out *wire.Out, m proto.Message) {
	start := len(out.Buf)
	buf, err := proto.MarshalOptions{AllowPartial: true}.MarshalAppend(append(out.Buf, 0, 0, 0, 0), m)
	if err != nil {
		panic(fmt.Sprintf("cannot encode a reply: %v", err))
	}
	binary.BigEndian.PutUint32(buf[start:], uint32(len(buf)-start-headerSize))
	out.Buf = buf
}

// present makes an empty value differ from an absent one on the wire.
func present(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}

// errorCode is a row of a dialect's table of errors. The first match counts.
type errorCode[C any] struct {
	err  error
	code C
}

func codeOf[C any](table []errorCode[C], err error) (code C, ok bool) {
	for _, row := range table {
		if errors.Is(err, row.err) {
			return row.code, true
		}
	}
	return code, false
}

// wrongPort builds the refusal of a request that bears the other dialect's version field.
func wrongPort(field, dialect, addr, flag string) error {
	where := "on " + addr
	if addr == "" {
		where = "with " + flag + ", which is off"
	}
	return fmt.Errorf("wrong port: the field %s belongs to doozer's %s dialect, which this node serves %s", field, dialect, where)
}

// Config describes the node to both dialects.
type Config struct {
	Service *service.Service
	Roles   *auth.Roles
	// NodeID answers SELF.
	NodeID string
	// The dialects' advertised addresses, for clients that dial the wrong one.
	// Empty means off.
	StreamingAddr, V08Addr string
}
