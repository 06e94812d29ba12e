package service

import (
	"sync/atomic"

	"kvd/internal/kverr"
	"kvd/raftfsm"
	"kvd/service/auth"
	"kvd/store"
)

// Caller is one client of the service: a connection, or a single HTTP request.
// It is safe for concurrent use, except that its logins must come one at a time.
type Caller struct {
	service *Service
	grant   atomic.Pointer[auth.Grant]

	source    raftfsm.Source
	queue     writeQueue
	checkedIn atomic.Bool // it has sent a check-in, and so may have a session
}

// NewCaller returns a caller with the rights of grant. It needs no closing.
func (s *Service) NewCaller(grant auth.Grant) *Caller {
	c := &Caller{service: s}
	c.SetGrant(grant)
	return c
}

// SetGrant replaces the caller's rights after a login, for its open streams too.
func (c *Caller) SetGrant(grant auth.Grant) { c.grant.Store(&grant) }

// AddGrant is SetGrant for a login that may only add rights.
func (c *Caller) AddGrant(grant auth.Grant) { c.SetGrant(c.grant.Load().Or(grant)) }

// Reader admits one request that reads, or returns ErrDenied.
func (c *Caller) Reader() (Reader, error) {
	if !c.grant.Load().CanRead() {
		return Reader{}, kverr.ErrDenied
	}
	return Reader{service: c.service, caller: c}, nil
}

// Writer admits one request that writes, locks or checks in, or returns ErrDenied.
func (c *Caller) Writer() (Writer, error) {
	if !c.grant.Load().CanWrite() {
		return Writer{}, kverr.ErrDenied
	}
	return Writer{Reader{service: c.service, caller: c}}, nil
}

// Operator admits one request that administers the cluster, or returns ErrDenied.
// Any role that may write is an operator.
func (c *Caller) Operator() (Operator, error) {
	w, err := c.Writer()
	return Operator{w}, err
}

// Revision gives done the store's revision, linearizably. It is the one operation
// that needs no right, because doozer 0.8 clients ask for it before they log in.
func (c *Caller) Revision(done func(store.Revision, error)) {
	c.service.linearize(func(err error) {
		if err != nil {
			done(0, err)
			return
		}
		done(c.service.revision(), nil)
	})
}

// Reader has the operations that read. Get a new one for each request: it stands
// for a check that was made when the request arrived.
type Reader struct {
	service *Service
	caller  *Caller
}

// Recheck returns ErrDenied if the caller has lost the right to read since it
// was admitted. It is for a request that has waited. Listing, Watch and
// AtRevision call it by themselves.
func (r Reader) Recheck() error {
	_, err := r.caller.Reader()
	return err
}

// Writer has the operations that write, and those of a Reader.
type Writer struct{ reader }

// Operator has the operations that administer the cluster, and those of a Writer.
type Operator struct{ writer }

// Embedding under these names keeps the fields unexported, so that no other package
// can make a Writer or an Operator out of a lesser right.
type (
	reader = Reader
	writer = Writer
)

// Reader returns the part of the admission that reads.
func (w Writer) Reader() Reader { return w.reader }
