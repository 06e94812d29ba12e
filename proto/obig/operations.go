package obig

import (
	"strconv"

	"kvd/internal/kverr"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
)

// operation is what a request does, whichever framing brought it.
type operation struct {
	handle handleUse
	// One of these is set, and that says which right the operation needs.
	read  func(*call)
	write func(*call, service.Writer)
}

// handleUse says whether a request begins with a handle.
type handleUse uint8

const (
	liveHandle handleUse = iota // which is the call's target
	anyHandle                   // the target is nil if it is unknown
	noHandle
)

var (
	// A reader may register a keyspace that exists, as obigstore's shell always does.
	opRegister = &operation{handle: noHandle, read: func(c *call) {
		c.conn.session.OpenKeyspace(string(c.name), c.writerIfAllowed(), opening{c, true})
	}}
	opFind = &operation{handle: noHandle, read: func(c *call) {
		c.conn.session.OpenKeyspace(string(c.name), nil, opening{c, false})
	}}
	opRelease = &operation{handle: anyHandle, read: func(c *call) {
		if c.target != nil && !c.target.InTransaction() {
			c.conn.handles.Remove(c.handle)
		}
		c.Done(nil, nil)
	}}
	opListKeyspaces = &operation{handle: noHandle, read: func(c *call) {
		c.scanPinned(func(txn.Source) txn.Scanner { return txn.Keyspaces() })
	}}
	opListTables = &operation{read: func(c *call) { c.scanPinned(txn.Source.Tables) }}
	opSize       = &operation{read: measure}

	opBegin    = &operation{read: func(c *call) { c.target.Begin(c.repeatable, c) }}
	opCommit   = &operation{read: func(c *call) { c.target.Commit(c.writerIfAllowed(), c) }}
	opAbort    = &operation{read: func(c *call) { c.target.Abort(c) }}
	opIdentity = &operation{read: func(c *call) { c.target.Identify(c) }}
	opLock     = &operation{write: func(c *call, w service.Writer) {
		c.target.Lock(w, c.names, c.shared, c)
	}}

	opWatchKeys     = &operation{read: func(c *call) { c.target.WatchKeys(c.Table, c.Keys.List, c) }}
	opWatchPrefixes = &operation{read: func(c *call) { c.target.WatchPrefixes(c.Table, c.Keys.List, c) }}
	opWatchCells    = &operation{read: func(c *call) { c.target.WatchCells(c.Table, c.cells, c) }}
	opCheckWatches  = &operation{read: func(c *call) { c.target.CheckWatches(c) }}

	opExists = &operation{read: query(txn.Exists)}
	opKeys   = &operation{read: query(txn.KeysOnly)}
	opSlice  = &operation{read: query(txn.Slice)}
	opValues = &operation{read: query(txn.Values)}

	opWrite = &operation{write: func(c *call, w service.Writer) {
		c.target.Write(w, c.writes, c)
	}}
	opDeleteKeys = &operation{write: func(c *call, w service.Writer) {
		c.target.DeleteKeys(w, c.Table, c.Keys, c)
	}}

	opListen         = &operation{read: subscribe(false, true)}
	opUnlisten       = &operation{read: subscribe(false, false)}
	opListenPrefix   = &operation{read: subscribe(true, true)}
	opUnlistenPrefix = &operation{read: subscribe(true, false)}
	opNotify         = &operation{write: func(c *call, w service.Writer) {
		c.target.Notify(w, string(c.name), c)
	}}
	opAwait = &operation{read: func(c *call) { c.target.Await(awaiting{c}) }}

	opDump = &operation{read: dump}
	opLoad = &operation{write: load}

	opProperty         = &operation{handle: noHandle, read: describe}
	opStats            = &operation{read: func(c *call) { c.Done(c.conn.tables.Stats(), nil) }}
	opListTransactions = &operation{read: inquire(listTransactions)}
	opChangedTables    = &operation{read: inquire(changedTables)}
	// The store frees space by itself.
	opCompact = &operation{write: func(c *call, _ service.Writer) { c.Done(nil, nil) }}
)

func subscribe(prefix, on bool) func(*call) {
	return func(c *call) {
		c.target.Subscribe(txn.Subscription{Topic: string(c.name), Prefix: prefix}, on, c)
	}
}

// opening reports the outcome of a request for a keyspace handle.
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
	if denied := a.reader.Recheck(); denied != nil {
		err = denied
	}
	a.call.Done(result, err)
}

// measure adds up the committed cells of a range that includes both its ends.
func measure(c *call) {
	bounds := &c.Keys.Range
	bounds.Reverse = false
	if bounds.UpTo != nil {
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
func inquire(ask func(c *call, keyspace string) (any, error)) func(*call) {
	return func(c *call) {
		c.readPinned(func(src txn.Source) error {
			result, err := ask(c, src.Keyspace())
			if err != nil {
				return err
			}
			c.produce(func(out *wire.Out) { c.reply(out, result, nil) })
			return nil
		})
	}
}

func listTransactions(c *call, keyspace string) (any, error) {
	return txn.Transactions(c.conn.Context(), c.reader, keyspace)
}

func changedTables(c *call, keyspace string) (any, error) {
	return c.conn.tables.ChangedTables(c.conn.Context(), c.reader, keyspace, c.number)
}

// describe knows one property. LevelDB's, which obigstore passes on, are unknown.
func describe(c *call) {
	switch string(c.name) {
	case "kvd.cluster":
		c.Done(property{[]byte(c.reader.ClusterID())}, nil)
	case "kvd.quorum-revision":
		c.reader.QuorumRevision(func(rev store.Revision, err error) {
			c.Done(property{strconv.AppendInt(nil, int64(rev), 10)}, err)
		})
	case "kvd.revision":
		describeRevision(c)
	default:
		c.Done(property{}, nil)
	}
}

func describeRevision(c *call) {
	c.readPinned(func(src txn.Source) error {
		return src.View(func(v *store.View) error {
			c.Done(property{strconv.AppendInt(nil, int64(v.Rev()), 10)}, nil)
			return nil
		})
	})
}
