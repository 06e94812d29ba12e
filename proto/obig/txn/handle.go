package txn

import (
	"maps"
	"slices"
	"sync"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// Handle is a keyspace handle or a transaction handle. The methods that take a
// Call are for the connection's reader, which makes their order that of arrival.
// They keep the slices that they are given until the call is done.
type Handle struct {
	space *keyspace
	tx    *transaction // nil in a keyspace handle
}

// keyspace is the state of one keyspace handle.
type keyspace struct {
	*Session
	name     string
	queue    serialQueue
	listener listener

	mu   sync.Mutex
	open map[*outermost]struct{}
}

func (k *keyspace) cost() int { return keyspaceCost + stringCost(k.name) }

// InTransaction reports whether h is a transaction handle.
func (h *Handle) InTransaction() bool { return h.tx != nil }

// Close ends a handle that is leaving its connection's table. A keyspace handle
// takes its transactions with it, and its subscriptions once no earlier Await needs them.
func (h *Handle) Close() {
	if h.tx != nil {
		return // it has ended, or will with its keyspace handle
	}
	h.AbortTransactions()
	h.space.hub.release(h.space)
}

// AbortTransactions aborts each transaction of a keyspace handle, after its earlier requests.
func (h *Handle) AbortTransactions() {
	k := h.space
	k.mu.Lock()
	open := slices.Collect(maps.Keys(k.open))
	k.mu.Unlock()
	// One goroutine aborts all the idle transactions, of which there may be very many.
	var idle []*outermost
	for _, o := range open {
		wasQueued := o.abortQueued.Swap(true)
		if wasQueued {
			continue
		}
		mustDrain := o.queue.push(o.top.abort)
		if mustDrain {
			idle = append(idle, o)
		}
	}
	if len(idle) > 0 {
		k.spawn(func() {
			for _, o := range idle {
				o.queue.drain()
			}
		})
	}
}

// enqueue runs f after the handle's earlier requests.
func (h *Handle) enqueue(f func()) {
	if h.tx == nil {
		h.space.queue.run(h.space.Session, f)
	} else {
		h.tx.root.queue.run(h.space.Session, f)
	}
}

// isAlive reports whether the handle still takes requests. It must run on the serial queue.
func (h *Handle) isAlive() bool {
	return h.tx == nil || (!h.tx.ended && h.tx.committing == nil && !h.tx.root.failed.Load())
}

// inTurn runs f after the handle's earlier requests, if the handle is then alive.
func (h *Handle) inTurn(call Call, f func()) {
	h.enqueue(func() { h.ifAlive(call, f) })
}

// ifAlive runs f, or answers the call with ErrHandle.
func (h *Handle) ifAlive(call Call, f func()) {
	if h.isAlive() {
		f()
	} else {
		call.Done(nil, ErrHandle)
	}
}

// withoutChild runs f in its turn, or once the transaction has no open child.
func (h *Handle) withoutChild(call Call, isBegin bool, f func()) {
	h.inTurn(call, func() {
		if h.tx.child == nil {
			f()
			return
		}
		if err := call.Wait(); err != nil {
			call.Done(nil, err)
			return
		}
		h.tx.parked = append(h.tx.parked, parked{call: call, isBegin: isBegin, run: f})
	})
}

// Committed returns the source for a read that brings its own view.
func (h *Handle) Committed() Source { return Source{keyspace: h.space.name} }

// Read calls read, which may block, with what the handle sees. read must either
// see to the answer or return an error, which then is the answer.
func (h *Handle) Read(call Call, read func(Source) error) {
	if h.tx == nil {
		h.space.readLatest(h.Committed(), call, read)
		return
	}
	round := h.tx.prepareRead(call.Reader())
	h.inTurn(call, func() {
		if err := h.tx.read(round, read); err != nil {
			call.Done(nil, err)
		}
	})
}

// Begin results in the ID of a new transaction: an outermost one, or a child.
func (h *Handle) Begin(repeatable bool, call Call) {
	if h.tx == nil {
		h.space.begin(repeatable, call)
	} else {
		h.withoutChild(call, true, func() { h.tx.beginChild(repeatable, call) })
	}
}

// Commit ends a transaction, whether or not it succeeds. If w is nil, one
// that has writes or notifications is aborted instead.
func (h *Handle) Commit(w *service.Writer, call Call) {
	h.transactional(call, func() { h.tx.commit(w, call) })
}

// Abort ends a transaction and discards what it did.
func (h *Handle) Abort(call Call) {
	h.transactional(call, func() {
		h.tx.abort()
		call.Done(nil, nil)
	})
}

// transactional is inTurn for the requests that do nothing on a keyspace handle.
func (h *Handle) transactional(call Call, f func()) {
	if h.tx == nil {
		call.Done(nil, nil)
	} else {
		h.inTurn(call, f)
	}
}

// Write puts and deletes cells, all or none.
func (h *Handle) Write(w service.Writer, writes []table.Write, call Call) {
	if h.tx == nil {
		h.space.commit(w, &table.Commit{Writes: writes}, call)
		return
	}
	h.withoutChild(call, false, func() { call.Done(nil, h.tx.write(writes)) })
}

// DeleteKeys deletes every column that the handle sees in the keys, all or none.
func (h *Handle) DeleteKeys(w service.Writer, tableName string, keys Keys, call Call) {
	q := &Query{
		Table:      tableName,
		Keys:       keys,
		Columns:    Columns{All: true},
		MaxKeys:    Unlimited,
		MaxColumns: Unlimited,
	}
	if err := q.Validate(); err != nil {
		call.Done(nil, err)
		return
	}
	if h.tx == nil {
		h.space.commit(w, &table.Commit{Writes: keyDeletes(tableName, keys)}, call)
		return
	}
	h.withoutChild(call, false, func() { call.Done(nil, h.tx.deleteKeys(w.Reader(), q)) })
}

func keyDeletes(tableName string, keys Keys) []table.Write {
	if keys.ByRange {
		in := keys.Range.interval()
		w := table.Write{Action: table.DeleteKeys, Table: tableName, Key: in.low, End: in.high}
		if in.high == nil {
			w.Action = table.DeleteKeysFrom
		}
		return []table.Write{w}
	}
	writes := make([]table.Write, len(keys.List))
	for i, key := range keys.List {
		writes[i] = table.Write{Action: table.DeleteKey, Table: tableName, Key: key}
	}
	return writes
}

// Load commits the writes at once, even in a transaction, so that loads add up
// to any size. It supersedes the transaction's pending writes to the same cells.
// A load that fails aborts the outermost transaction.
func (h *Handle) Load(w service.Writer, writes []table.Write, call Call) {
	if h.tx == nil {
		h.Write(w, writes, call)
		return
	}
	call = essential{call, h}
	h.withoutChild(call, false, func() { call.Done(nil, h.tx.load(w, writes)) })
}

// Notify announces a topic: at once, or when the outermost transaction commits.
func (h *Handle) Notify(w service.Writer, topic string, call Call) {
	if err := checkTopic(topic); err != nil {
		call.Done(nil, err)
		return
	}
	if h.tx == nil {
		h.space.commit(w, &table.Commit{Topics: []string{topic}}, call)
		return
	}
	h.withoutChild(call, false, func() { call.Done(nil, h.tx.notify(topic)) })
}

// commit applies c behind the handle's earlier writes and subscription changes.
func (k *keyspace) commit(w service.Writer, c *table.Commit, call Call) {
	c.Keyspace = k.name
	done := func(err error) { call.Done(nil, err) }
	if k.queue.idle() { // nothing is ahead of it, so it needs no goroutine
		k.submit(w, c, done)
		return
	}
	k.queue.run(k.Session, func() { k.submit(w, c, done) })
}

// Address names a cell of a table.
type Address struct{ Key, Column []byte }

// WatchKeys makes the outermost commit fail if another writes any of the keys.
func (h *Handle) WatchKeys(tableName string, keys [][]byte, call Call) {
	h.watch(tableName, len(keys), call, func(t table.Table, i int) (Address, table.Span) {
		return Address{Key: keys[i]}, t.Columns(keys[i], nil, nil)
	})
}

// WatchPrefixes is WatchKeys for the keys that start with any of the prefixes.
func (h *Handle) WatchPrefixes(tableName string, prefixes [][]byte, call Call) {
	h.watch(tableName, len(prefixes), call, func(t table.Table, i int) (Address, table.Span) {
		return Address{Key: prefixes[i]}, t.KeysWithPrefix(prefixes[i])
	})
}

// WatchCells is WatchKeys for single cells.
func (h *Handle) WatchCells(tableName string, cells []Address, call Call) {
	h.watch(tableName, len(cells), call, func(t table.Table, i int) (Address, table.Span) {
		return cells[i], t.Cell(cells[i].Key, cells[i].Column)
	})
}

// CheckWatches fails with kverr.ErrConflict if a watch has fired, and the transaction goes on.
// It needs no round: this node has applied every commit that the transaction's reads saw.
func (h *Handle) CheckWatches(call Call) {
	h.transactional(call, func() {
		c := &table.Commit{Keyspace: h.space.name, Watches: h.tx.root.watches}
		err := call.Reader().Local().View(func(v *store.View) error {
			if c.HasConflict(v) {
				return kverr.ErrConflict
			}
			return nil
		})
		call.Done(nil, err)
	})
}

// watch adds n watches, which item describes. On a keyspace handle it does nothing.
func (h *Handle) watch(
	tableName string, n int, call Call, item func(table.Table, int) (Address, table.Span),
) {
	if err := table.CheckName(tableName); err != nil || h.tx == nil {
		call.Done(nil, err)
		return
	}
	t := table.Table{Keyspace: h.space.name, Name: tableName}
	round := startRound(call.Reader())
	h.inTurn(call, func() {
		err := h.tx.root.watch(round, n, func(i int) (table.Span, error) {
			at, span := item(t, i)
			if err := kverr.CheckSize("key size", len(at.Key), limits.TableKey); err != nil {
				return span, err
			}
			return span, kverr.CheckSize("column name size", len(at.Column), limits.ColumnName)
		})
		call.Done(nil, err)
	})
}
