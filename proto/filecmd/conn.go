package filecmd

import (
	"sync"

	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
)

// Conn is what one connection holds of the file tree. Its methods, and those of
// ReadCall and WriteCall, are for the connection's reader. They return without
// waiting for the answer, and see to it that the call is finished.
type Conn struct {
	// WritesMakeSessions makes every file that Write sets under /session a session,
	// as a checkin does. Set it before the first request.
	WritesMakeSessions bool
	// HideStreamingFiles is as in service.Page, for all of the connection's listings
	// and watches. Set it before the first request.
	HideStreamingFiles bool

	conn      *wire.Conn
	caller    *service.Caller
	checkins  checkins
	replaced  replacedGauge
	snapshots *wire.Handles[*store.Snapshot]
	starting  sync.WaitGroup // counts the watches that are not yet in force
	watches   sync.Map       // has a *service.Watch key for each one that is
}

// NewConn returns the state of a new connection, which ends with it.
func NewConn(conn *wire.Conn, caller *service.Caller) *Conn {
	snapshots := wire.NewHandles(conn, (*store.Snapshot).Release)
	return &Conn{conn: conn, caller: caller, snapshots: snapshots}
}

// ReadCall is a call that may read. Exactly one of its requests must be run.
type ReadCall struct {
	Call
	conn   *Conn
	reader service.Reader
}

// WriteCall is a call that may write. Exactly one of its requests must be run.
type WriteCall struct {
	Call
	conn   *Conn
	writer service.Writer
}

// AdmitRead returns ErrDenied, for the front-end to answer with, unless the client
// may read. Front-ends admit a call before they look at its arguments, so that a
// client without the right learns nothing else.
func (c *Conn) AdmitRead(call Call) (ReadCall, error) {
	c.Recognize()
	reader, err := c.caller.Reader()
	return ReadCall{Call: call, conn: c, reader: reader}, err
}

// AdmitWrite is AdmitRead for a call that writes, locks or checks in.
func (c *Conn) AdmitWrite(call Call) (WriteCall, error) {
	c.Recognize()
	writer, err := c.caller.Writer()
	return WriteCall{Call: call, conn: c, writer: writer}, err
}

// Recognize is wire.Conn.Recognize if the client has any right. Admitting a call does
// this by itself, so it is for a login, and for the requests that need no right.
func (c *Conn) Recognize() {
	if _, err := c.caller.Reader(); err == nil {
		c.conn.Recognize()
	}
}

// AwaitWatches blocks until the connection's earlier watches are in force. Every
// request but a watch begins with it, because most protocols do not acknowledge a
// watch, and their clients take the reply to any later request as the proof.
func (c *Conn) AwaitWatches() { c.starting.Wait() }

// Cancel ends the request with that tag, if there is one, and succeeds. Nothing
// of that request follows the reply.
func (c *Conn) Cancel(call Call, tag wire.Tag) {
	c.AwaitWatches()
	if !call.Request.Has(tag) { // a cancel that names itself is still answered
		c.conn.Cancel(tag)
	}
	call.Succeed(Item{})
}

// Rev answers with the store's Rev. It needs no right.
func (c *Conn) Rev(call Call) {
	c.AwaitWatches()
	c.caller.Revision(func(rev store.Revision, err error) { call.answer(Item{Rev: rev}, err) })
}
