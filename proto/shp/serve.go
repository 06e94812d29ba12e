// Package shp serves the file commands in the framing of Sherlock's SHP-1.0, with
// its REPORT and BINARY capabilities. The commands, their attributes, the status
// codes and the login are kvd's own; docs/shp.md lists them.
//
// The package is a part of the kvd server and no supported API.
package shp

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/filecmd"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
)

const commandInit = "INIT"

var (
	errOutOfTurn  = errors.New("INIT must be the first request, and only the first")
	errCapability = errors.New("wrong capability")
)

// New returns the protocol. Its greeting names version.
func New(svc *service.Service, roles *auth.Roles, version string) wire.Protocol {
	greeting := "SHP-1.0\nV" + oneLine(version) + "\nCREPORT\nCBINARY\nmkvd\n\n"
	return wire.Protocol{
		Name:  "shp",
		Verbs: append(filecmd.Names(), commandInit),
		Serve: func(c *wire.Conn) error {
			c.Send(greeting)
			s := &server{conn: c, roles: roles, service: svc}
			s.decoder = decoder{in: c, limit: limits.Handshake}
			return s.serve()
		},
	}
}

// server is the state of one connection's reader.
type server struct {
	conn    *wire.Conn
	roles   *auth.Roles
	service *service.Service
	decoder decoder
	held    int // bytes of the connection's budget that unfinished requests take

	// Set by INIT.
	files           *filecmd.Conn
	reports, binary bool
}

func (s *server) serve() error {
	for {
		// Until INIT has succeeded, the handshake's clock runs.
		if s.files != nil {
			if err := s.conn.NextFrame(); err != nil {
				return err
			}
		}
		m, err := s.read()
		switch {
		case errors.Is(err, errMalformed), errors.Is(err, kverr.ErrTooLarge):
			call, beginErr := s.begin("", s.replyTo(m))
			if beginErr == nil {
				call.Fail(err)
			}
		case err == nil && (s.binary || len(m.object) > 0):
			err = s.handle(m)
		}
		if err != nil {
			return err
		}
	}
}

func (s *server) read() (*message, error) {
	if !s.binary {
		return s.decoder.readText()
	}
	m, err := s.decoder.readBinary()
	if kept := s.decoder.kept(); err == nil && kept != s.held {
		// What was charged for reading ends with m's request. The packets of other,
		// unfinished requests stay in memory beyond that, so they are held instead.
		s.conn.Unhold(s.held)
		s.held = kept
		err = s.conn.Hold(kept)
	}
	return m, err
}

func (s *server) begin(verb string, reply *reply) (filecmd.Call, error) {
	r, err := s.conn.Begin(verb)
	return filecmd.Call{Request: r, Reply: reply}, err
}

// handle answers or starts a request. An error ends the connection.
func (s *server) handle(m *message) error {
	name, _ := m.get(attrCommand)
	reply := s.replyTo(m)
	call, err := s.begin(string(name), reply)
	if err != nil {
		return err
	}
	if err = s.checkRequest(m); err != nil {
		call.Fail(err)
		return nil
	}
	isInit := string(name) == commandInit
	needsInit := s.files == nil
	switch {
	case isInit != needsInit:
		err = errOutOfTurn
	case isInit:
		err = s.initialise(call, m)
	default:
		err = s.run(call, reply, name, m)
	}
	if err != nil {
		call.Fail(err)
	}
	if errors.Is(err, kverr.ErrDenied) {
		return err // a failed login
	}
	return nil
}

func (s *server) checkRequest(m *message) error {
	if s.binary && m.id == 0 {
		return fmt.Errorf("%w packet: id 0 is for reports", errMalformed)
	}
	id, _ := m.get(attrID)
	if err := kverr.CheckSize("request id", len(id), limits.RequestID); err != nil {
		return err
	}
	return m.check()
}

// initialise runs INIT. Its reply is in text, whatever mode it selects.
func (s *server) initialise(call filecmd.Call, m *message) error {
	var reports, binary bool
	for capability := range m.values(attrCapability) {
		switch string(capability) {
		case "REPORT":
			reports = true
		case "BINARY":
			binary = true
		default:
			return fmt.Errorf("%w: the server has no %.32q", errCapability, capability)
		}
	}
	grant, err := s.login(m)
	if err != nil {
		return err
	}
	s.files = filecmd.NewConn(s.conn, s.service.NewCaller(grant))
	s.files.Recognize()
	s.reports = reports
	s.binary = binary
	if grant.CanRead() { // strangers keep the handshake's small limit
		s.decoder.limit = s.conn.Limits().Frame
	}
	call.Succeed(filecmd.Item{})
	return nil
}

// login returns the grant for INIT's role and password. Without a role it is that of
// whichever role has the password, and without either it is the anonymous one.
func (s *server) login(m *message) (auth.Grant, error) {
	role, named := m.get(attrRole)
	password, given := m.get(attrPassword)
	if !named && !given {
		return s.roles.Anonymous(), nil
	}
	if !named {
		role = []byte(auth.AnyRole)
	}
	return s.roles.Login(s.conn.Context(), s.conn.RemoteAddr(), string(role), string(password))
}

func (s *server) run(call filecmd.Call, reply *reply, name []byte, m *message) error {
	cmd := filecmd.Lookup(name)
	if cmd == nil || cmd.Name != string(name) { // tokens are case-sensitive
		return filecmd.Unknown(name)
	}
	if cmd.Flow == filecmd.Endless && !s.reports {
		return fmt.Errorf("%w: %s needs REPORT, which INIT did not activate", errCapability, cmd.Name)
	}
	var few [3][]byte
	words, err := appendWords(few[:0], cmd.Args, m)
	if err != nil {
		return err
	}
	reply.cmd = cmd
	cmd.Run(s.files, call, reply.id, words)
	return nil
}
