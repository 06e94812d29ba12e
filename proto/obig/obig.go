// Package obig speaks obigstore's protocols. After the handshake a connection
// uses the text or the binary framing. Either one decodes into a request, hands
// it to an operation, and encodes the result; the operations are shared, and
// package txn does their work. The text framing also carries the file commands.
//
// The package is a part of the kvd server and no supported API.
package obig

import (
	"slices"
	"sync/atomic"

	"kvd/proto/filecmd"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
)

// concurrentScans bounds the reads of one connection that have a goroutine and
// a buffer of their own at work.
const concurrentScans = 4

// Name is the protocol's label in metrics and logs.
const Name = "obigstore"

// Verbs lists the requests of both framings.
func Verbs() []string {
	verbs := filecmd.Names()
	for _, cmd := range slices.Concat(TextCommands(), BinaryRequests()) {
		verbs = append(verbs, cmd.Name)
	}
	return verbs
}

// New returns the protocol. It also has the node answer other nodes' questions about
// its transactions, so a node needs it even if its own port is off.
func New(svc *service.Service, roles *auth.Roles) wire.Protocol {
	tables := txn.NewManager(svc)
	return wire.Protocol{Name: Name, Verbs: Verbs(), Serve: func(wc *wire.Conn) error {
		grant, binary, err := handshake(wc, roles)
		if err != nil {
			return err
		}
		if grant.CanRead() {
			wc.Recognize()
		}
		c := newConn(wc, svc.NewCaller(grant), tables)
		if binary {
			return c.serveBinary()
		}
		return c.serveText(filecmd.NewConn(wc, c.caller))
	}}
}

// Command describes a table command, for tests that must cover every one.
type Command struct {
	Name   string
	Tag    int  // of a binary request
	Writes bool // a read-only role is refused
}

// TextCommands lists the table commands of the text framing. Those of package
// filecmd are served beside them.
func TextCommands() (list []Command) {
	for _, cmd := range textCommands {
		list = append(list, Command{Name: cmd.name, Writes: cmd.op.write != nil})
	}
	return list
}

// BinaryRequests lists the requests of the binary framing.
func BinaryRequests() (list []Command) {
	for tag, kind := range binaryRequests {
		if kind.op != nil {
			list = append(list, Command{Name: kind.name, Tag: tag, Writes: kind.op.write != nil})
		}
	}
	return list
}

// conn is a connection past its handshake.
type conn struct {
	*wire.Conn
	framing framing
	caller  *service.Caller

	tables  *txn.Manager
	session *txn.Session
	handles *wire.Handles[*txn.Handle]
	newest  atomic.Int64 // the latest keyspace handle
	scans   chan struct{}
}

func newConn(wc *wire.Conn, caller *service.Caller, tables *txn.Manager) *conn {
	c := &conn{Conn: wc, caller: caller, tables: tables, scans: make(chan struct{}, concurrentScans)}
	// Later hooks run first, so the session outlives its handles.
	wc.OnClose(func() { c.session.Close() })
	c.handles = wire.NewHandles(wc, (*txn.Handle).Close)
	c.session = tables.Open(wc, c.handles)
	return c
}
