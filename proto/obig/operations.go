package obig

import (
	"strconv"

	"kvd/internal/kverr"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service/auth"
	"kvd/store"
)

// operation is what a request does, whichever framing brought it.
type operation struct {
	handle handleUse
	writes bool
	run    func(*call)
}

// handleUse says whether a request begins with a handle.
type handleUse uint8

const (
	liveHandle handleUse = iota // which is the call's target
	anyHandle                   // the target is nil if it is unknown
	noHandle
)

func (op *operation) allows(g auth.Grant) bool {
	if op.writes {
		return g.CanWrite()
	}
	return g.CanRead()
}

var (
	// A reader may register a keyspace that exists, as obigstore's shell always does.
	opRegister = &operation{handle: noHandle, run: func(c *call) {
		c.conn.session.OpenKeyspace(string(c.name), c.conn.grant.CanWrite(), opening{c, true})
	}}
	opFind = &operation{handle: noHandle, run: func(c *call) {
		c.conn.session.OpenKeyspace(string(c.name), false, opening{c, false})
	}}
	opRelease = &operation{handle: anyHandle, run: func(c *call) {
		if c.target != nil && !c.target.InTransaction() {
			c.conn.handles.Remove(c.handle)
		}
		c.Done(nil, nil)
	}}
	opListKeyspaces = &operation{handle: noHandle, run: func(c *call) {
		c.scanPinned(func(txn.Source) txn.Scanner { return txn.Keyspaces() })
	}}
	opListTables = &operation{run: func(c *call) { c.scanPinned(txn.Source.Tables) }}
	opSize       = &operation{run: measure}

	opBegin    = &operation{run: func(c *call) { c.target.Begin(c.repeatable, c) }}
	opCommit   = &operation{run: func(c *call) { c.target.Commit(c.conn.grant.CanWrite(), c) }}
	opAbort    = &operation{run: func(c *call) { c.target.Abort(c) }}
	opIdentity = &operation{run: func(c *call) { c.target.Identify(c) }}
	opLock     = &operation{writes: true, run: func(c *call) { c.target.Lock(c.names, c.shared, c) }}

	opWatchKeys     = &operation{run: func(c *call) { c.target.WatchKeys(c.Table, c.Keys.List, c) }}
	opWatchPrefixes = &operation{run: func(c *call) { c.target.WatchPrefixes(c.Table, c.Keys.List, c) }}
	opWatchCells    = &operation{run: func(c *call) { c.target.WatchCells(c.Table, c.cells, c) }}

	opExists = &operation{run: query(txn.Exists)}
	opKeys   = &operation{run: query(txn.KeysOnly)}
	opSlice  = &operation{run: query(txn.Slice)}
	opValues = &operation{run: query(txn.Values)}

	opWrite      = &operation{writes: true, run: func(c *call) { c.target.Write(c.writes, c) }}
	opDeleteKeys = &operation{writes: true, run: func(c *call) { c.target.DeleteKeys(c.Table, c.Keys, c) }}

	opListen         = &operation{run: subscribe(false, true)}
	opUnlisten       = &operation{run: subscribe(false, false)}
	opListenPrefix   = &operation{run: subscribe(true, true)}
	opUnlistenPrefix = &operation{run: subscribe(true, false)}
	opNotify         = &operation{writes: true, run: func(c *call) { c.target.Notify(string(c.name), c) }}
	opAwait          = &operation{run: func(c *call) { c.target.Await(awaiting{c}) }}

	opDump = &operation{run: dump}
	opLoad = &operation{writes: true, run: load}

	opProperty         = &operation{handle: noHandle, run: describe}
	opStats            = &operation{run: func(c *call) { c.Done(c.conn.tables.Stats(), nil) }}
	opListTransactions = &operation{run: inquire(func(_ *call, open []txn.Info) any { return open })}
	opChangedTables    = &operation{run: inquire(changedTables)}
	// The store frees space by itself.
	opCompact = &operation{writes: true, run: func(c *call) { c.Done(nil, nil) }}
)

func subscribe(prefix, on bool) func(*call) {
	return func(c *call) { c.target.Subscribe(txn.Subscription{Topic: string(c.name), Prefix: prefix}, on, c) }
}

// opening words the outcome of a request for a keyspace handle.
type opening struct {
	*call
	register bool
}

func (o opening) Done(result any, err error) {
	id, found := result.(txn.ID)
	if found {
		o.conn.newest.Store(int64(id))
	}
	switch {
	case err != nil:
		o.call.Done(nil, err)
	case !o.register:
		o.call.Done(foundHandle(id), nil)
	case !found:
		o.call.Done(nil, kverr.ErrDenied)
	default:
		o.call.Done(id, nil)
	}
}

// awaiting checks the role again, as it may have been withdrawn during the wait.
type awaiting struct{ *call }

func (a awaiting) Done(result any, err error) {
	if !a.conn.grant.CanRead() {
		err = kverr.ErrDenied
	}
	a.call.Done(result, err)
}

// measure adds up the committed cells of a range that includes both its ends.
func measure(c *call) {
	bounds := &c.Keys.Range
	if bounds.Reverse = false; bounds.UpTo != nil {
		bounds.UpTo = txn.After(bounds.UpTo)
	}
	c.Columns.All = true
	if err := c.Validate(); err != nil {
		c.Done(nil, err)
		return
	}
	c.scanPinned(func(src txn.Source) txn.Scanner { return src.Committed().Scan(&c.Query) })
}

// inquire answers with something about the keyspace's open transactions.
func inquire(result func(*call, []txn.Info) any) func(*call) {
	return func(c *call) {
		c.readPinned(func(src txn.Source) error {
			open, err := c.conn.tables.Transactions(c.conn.Context(), src.Keyspace())
			c.produce(func(out *wire.Out) { c.reply(out, result(c, open), err) })
			return nil
		})
	}
}

func changedTables(c *call, open []txn.Info) any {
	for _, t := range open {
		if t.ID == c.number {
			return t.Tables
		}
	}
	return []string{}
}

// describe knows one property. LevelDB's, which obigstore passes on, are unknown.
func describe(c *call) {
	if string(c.name) != "kvd.revision" {
		c.Done(property{}, nil)
		return
	}
	c.readPinned(func(src txn.Source) error {
		return src.View(func(v *store.View) error {
			c.Done(property{strconv.AppendInt(nil, int64(v.Rev()), 10)}, nil)
			return nil
		})
	})
}
