// Package packet serves the file commands as calls in a typed-packet encoding.
// The encoding comes from the Y Window project; the calls, errors, events and
// login are kvd's own, and docs/packets.md lists them.
//
// The package is a part of the kvd server and no supported API.
package packet

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"kvd/internal/kverr"
	"kvd/proto/filecmd"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
)

// login is the one call that is not a file command.
var login = &filecmd.Command{Name: "LOGIN"}

// New returns the protocol.
func New(svc *service.Service, roles *auth.Roles) wire.Protocol {
	return wire.Protocol{
		Name:  "packet",
		Verbs: append(filecmd.Names(), login.Name),
		Serve: func(c *wire.Conn) error {
			caller := svc.NewCaller(roles.Anonymous())
			s := &server{
				conn:   c,
				roles:  roles,
				caller: caller,
				files:  filecmd.NewConn(c, caller),
				line:   &line{conn: c},
			}
			for {
				if err := s.next(); err != nil {
					return err
				}
			}
		},
	}
}

// server is the state of one connection's reader.
type server struct {
	conn   *wire.Conn
	roles  *auth.Roles
	caller *service.Caller
	files  *filecmd.Conn
	line   *line
	calls  uint64
}

// next reads a call and starts it. An error ends the connection.
func (s *server) next() error {
	if err := s.conn.NextFrame(); err != nil {
		return err
	}
	m, err := readMessage(s.conn, s.conn.Limits().Frame)
	if err == nil && m.typ == typeReply {
		err = fmt.Errorf("%w: the server made no call", errMalformed)
	}
	if err != nil {
		if errors.Is(err, errMalformed) || errors.Is(err, kverr.ErrTooLarge) {
			c, beginErr := s.begin(typeCall, unknown)
			if beginErr == nil {
				c.Fail(err)
			}
		}
		return err
	}

	cmd, words, refusal := parse(m)
	c, err := s.begin(m.typ, cmd)
	switch {
	case err != nil:
		return err
	case refusal != nil:
		c.Fail(refusal)
	case cmd == login:
		s.login(c.Call, words)
	default:
		cmd.Run(s.files, c.Call, c.id, words)
	}
	return nil
}

func (s *server) begin(typ byte, cmd *filecmd.Command) (*call, error) {
	r, err := s.conn.Begin(cmd.Name)
	if err != nil {
		return nil, err
	}
	s.calls++
	c := &call{line: s.line, cmd: cmd, answered: typ == typeCall}
	c.Call = filecmd.Call{Request: r, Reply: c}
	if cmd.Flow != filecmd.Prompt {
		c.id = strconv.AppendUint(nil, s.calls, 10)
	}
	s.line.join(c)
	return c, nil
}

func (s *server) login(call filecmd.Call, words [][]byte) {
	if len(words) != 2 {
		call.Fail(fmt.Errorf("%w: login takes a role and a password", filecmd.ErrBadRequest))
		return
	}
	grant, err := s.roles.Login(s.conn.Context(), s.conn.RemoteAddr(), string(words[0]), string(words[1]))
	if err != nil {
		call.Fail(err)
		return
	}
	s.caller.SetGrant(grant)
	s.files.Recognize()
	call.Succeed(filecmd.Item{})
}

// unknown stands for the command of a call that names none.
var unknown = &filecmd.Command{}

// parse returns a command even with an error. Any type of packet may stand for
// any argument: a string gives its UTF-8, and an integer its digits.
func parse(m message) (*filecmd.Command, [][]byte, error) {
	if len(m.packets) == 0 || m.packets[0].typ != typeKeyword {
		return unknown, nil, fmt.Errorf("%w: a call begins with a keyword", filecmd.ErrBadRequest)
	}
	name := m.packets[0].payload
	cmd := filecmd.Lookup(name)
	if string(name) == "login" {
		cmd = login
	}
	// Lookup ignores letter case, but a keyword must be in lower case.
	if cmd == nil || bytes.ContainsFunc(name, func(r rune) bool { return r < 'a' }) {
		return unknown, nil, filecmd.Unknown(name)
	}
	words := make([][]byte, len(m.packets)-1)
	for i, p := range m.packets[1:] {
		word := p.payload
		switch p.typ {
		case typeInteger:
			word = strconv.AppendInt(nil, int64(p.integer()), 10)
		case typeString:
			var ok bool
			word, ok = p.text()
			if !ok {
				return cmd, nil, fmt.Errorf("%w: argument %d is not Unicode", filecmd.ErrBadRequest, i+1)
			}
		}
		if word == nil {
			word = []byte{} // empty, not left out
		}
		words[i] = word
	}
	return cmd, words, nil
}
