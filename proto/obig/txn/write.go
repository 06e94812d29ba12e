package txn

import (
	"slices"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// submit sends a commit to the cluster, unless it would do nothing.
func (m *Manager) submit(w service.Writer, c *table.Commit, done func(error)) {
	if len(c.Writes) == 0 && len(c.Topics) == 0 {
		done(nil)
		return
	}
	m.meter.countWrite(slices.Values(c.Writes))
	w.Commit(c, done)
}

// await runs an operation of the service to its end.
func await(start func(done func(error))) error {
	result := make(chan error, 1)
	start(func(err error) { result <- err })
	return <-result
}

// edit is a change to a transaction's pending state. It works on the next version,
// so that a request refused half way leaves no trace.
type edit struct {
	*pending
	draft draft
	tx    *transaction
	added charges // to the budget, as it grows
	err   error
}

// charges is what a transaction holds of the budget for its pending state, in bytes.
type charges struct {
	entries int // that no ancestor shares
	copies  int // of its ancestors' nodes
}

func (c charges) total() int { return c.entries + c.copies }

func (t *transaction) edit() *edit {
	next := *t.pending
	next.version++
	e := &edit{pending: &next, draft: draft{version: next.version}, tx: t}
	if t.parent != nil {
		e.draft.kept = t.parent.pending.version
	}
	return e
}

// charge checks the limits, and pays for new entries and for the nodes copied so far.
func (e *edit) charge(cost int) {
	e.err = kverr.CheckSize("size of a transaction's writes", e.writeBytes, limits.TxnWrites)
	if e.err == nil {
		e.err = e.tx.root.checkWatchesAndTopics(e.topicBytes)
	}
	added := charges{entries: e.added.entries + cost, copies: e.draft.copies * nodeCost}
	if e.err == nil {
		e.err = e.tx.root.budget.Hold(added.total() - e.added.total())
	}
	if e.err == nil {
		e.added = added
	}
}

func (e *edit) add(w table.Write) {
	if e.err == nil {
		e.err = w.Validate()
	}
	if e.err == nil {
		cost := e.write(&e.draft, newPendingWrite(e.tx.root.name, &w))
		e.charge(cost)
	}
}

func (e *edit) finish() error {
	if e.err != nil {
		e.tx.root.budget.Unhold(e.added.total())
	} else {
		e.tx.adopt(e.pending, e.added)
	}
	return e.err
}

// adopt makes p the transaction's state, and takes over what was charged for it. A
// transaction never holds more than its whole state costs, nor for more copies than its
// parent has nodes. So the charge for what has since been replaced is given back here.
func (t *transaction) adopt(p *pending, added charges) {
	t.root.mu.Lock()
	t.pending = p
	t.root.mu.Unlock()
	before := t.held.total() + added.total()
	t.held.entries = min(t.held.entries+added.entries, p.cost)
	if t.parent != nil {
		shared := min(t.parent.pending.nodes(), p.nodes())
		t.held.copies = min(t.held.copies+added.copies, shared*nodeCost)
	}
	t.root.budget.Unhold(before - t.held.total())
}

func (t *transaction) write(writes []table.Write) error {
	e := t.edit()
	for _, w := range writes {
		e.add(w)
	}
	return e.finish()
}

func (t *transaction) notify(topic string) error {
	e := t.edit()
	cost := e.notify(&e.draft, topic)
	e.charge(cost)
	return e.finish()
}

// deleter is the Sink that deletes each cell that it is shown.
type deleter struct {
	*edit
	table string
}

func (d deleter) BeginRow([]byte) {}
func (d deleter) EndRow()         {}
func (d deleter) Full() bool      { return d.err != nil }

func (d deleter) Cell(c Cell) {
	d.add(table.Write{Action: table.DeleteCell, Table: d.table, Key: c.Key, Column: c.Column})
}

func (t *transaction) deleteKeys(reader service.Reader, q *Query) error {
	return t.read(t.prepareRead(reader), func(src Source) error {
		d := deleter{t.edit(), q.Table}
		scan := src.Scan(q)
		for done := false; !done && d.err == nil; {
			d.err = src.View(func(v *store.View) error {
				done = scan.Step(v, d)
				return d.err
			})
		}
		return d.finish()
	})
}

func (t *transaction) load(w service.Writer, writes []table.Write) error {
	// The edit comes first, since it may be refused and the commit cannot be undone.
	e := t.edit()
	for i := 0; i < len(writes) && e.cells.len > 0; i++ {
		e.forget(&e.draft, storeKeyOf(t.root.name, &writes[i]))
	}
	e.charge(0)
	if e.err == nil {
		c := &table.Commit{Keyspace: t.root.name, Writes: writes}
		e.err = await(func(done func(error)) { t.root.submit(w, c, done) })
	}
	return e.finish()
}

func (o *outermost) checkWatchesAndTopics(added int) error {
	size := o.watchBytes + added
	return kverr.CheckSize("size of a transaction's watches and topics", size, limits.TxnWrites)
}

// watchOverhead is what a watch counts towards the limit on a transaction's watches,
// beside its bounds.
const watchOverhead = 192

// watch adds n watches, all or none, from the newest revision on.
func (o *outermost) watch(r *round, n int, spanAt func(int) (table.Span, error)) error {
	state, err := r.wait()
	if err != nil {
		return err
	}
	now := state.Rev()
	var watches []table.Watch
	size, cost := 0, 0
	for i := range n {
		span, err := spanAt(i)
		if err != nil {
			return err
		}
		size += len(span.Low) + len(span.High) + watchOverhead
		if err := o.checkWatchesAndTopics(size); err != nil {
			return err
		}
		bounds := concat(span.Low, span.High)
		cost += cap(bounds) + watchCost
		low := len(span.Low)
		span = table.Span{Low: bounds[:low:low], High: bounds[low:]}
		watches = append(watches, table.Watch{Span: span, Since: now})
	}
	if err := o.hold(cost); err != nil {
		return err
	}
	o.watches = append(o.watches, watches...)
	o.watchBytes += size
	return nil
}

// hold charges the budget until the transaction ends.
func (o *outermost) hold(bytes int) error {
	err := o.budget.Hold(bytes)
	if err == nil {
		o.held += bytes
	}
	return err
}
