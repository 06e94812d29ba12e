// Package doozer speaks doozer's two dialects: the streaming one of its protocol
// specification, and 0.8, which nearly every published client speaks. They share
// a framing and most meanings, but not their numbers, so each has its own port.
//
// A dialect is a table of verbs and a way to encode replies. Package filecmd runs
// the verbs.
//
// The package is a part of the kvd server and no supported API.
package doozer

//go:generate go run -tags protogen ./gen streampb/stream.proto v08pb/v08.proto

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
	"kvd/proto/filecmd"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
)

// Refusals that only these dialects give.
var (
	errUnknownVerb = errors.New("unknown verb")
	errMissingArg  = errors.New("missing argument")
	errTagInUse    = errors.New("tag in use")
	errRange       = errors.New("offset out of range")
)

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
	c.files.Recognize()
	call.Succeed(filecmd.Item{})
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
