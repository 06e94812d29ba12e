package txn

import (
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

func isEmpty(c *table.Commit) bool { return len(c.Writes) == 0 && len(c.Topics) == 0 }

// submit sends a commit to the cluster, unless it would do nothing.
func (m *Manager) submit(w service.Writer, c *table.Commit, locks *service.Locks, done func(error)) {
	if isEmpty(c) && locks == nil {
		done(nil)
		return
	}
	m.meter.countWrite(c)
	w.Commit(c, locks, done)
}

// await runs an operation of the service to its end.
func await(start func(done func(error))) error {
	result := make(chan error, 1)
	start(func(err error) { result <- err })
	return <-result
}

// edit is a change to a transaction's pending state. It works on a clone, so
// that a request refused half way leaves no trace.
type edit struct {
	*pending
	tx    *transaction
	added int // cost, charged to the budget as it grows
	err   error
}

func (t *transaction) edit() *edit { return &edit{pending: t.clonePending(), tx: t} }

func (t *transaction) clonePending() *pending {
	t.root.mu.Lock()
	defer t.root.mu.Unlock()
	return t.pending.clone()
}

func (e *edit) charge(cost int) {
	e.err = kverr.CheckSize("size of a transaction's writes", e.writeBytes, limits.TxnWrites)
	if e.err == nil {
		e.err = e.tx.root.checkWatchesAndTopics(e.topicBytes)
	}
	if e.err == nil {
		e.err = e.tx.root.budget.Hold(cost)
	}
	if e.err == nil {
		e.added += cost
	}
}

func (e *edit) add(w table.Write) {
	if e.err == nil {
		e.err = w.Validate()
	}
	if e.err == nil {
		cost := e.write(e.tx.root.name, w)
		e.charge(cost)
	}
}

func (e *edit) finish() error {
	if e.err != nil {
		e.tx.root.budget.Unhold(e.added)
	} else {
		e.tx.adopt(e.pending, e.added)
	}
	return e.err
}

// adopt makes p the transaction's state, and takes over the held bytes of the budget
// that were charged for it. A transaction never holds more than its whole state costs,
// so the charge for a write that has since been overwritten is given back here.
func (t *transaction) adopt(p *pending, held int) {
	t.root.mu.Lock()
	t.pending = p
	t.root.mu.Unlock()
	held += t.held
	t.held = min(held, p.cost)
	t.root.budget.Unhold(held - t.held)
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
	cost := e.notify(topic)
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
	c := &table.Commit{Keyspace: t.root.name, Writes: writes}
	err := await(func(done func(error)) { t.root.submit(w, c, nil, done) })
	if err != nil {
		return err
	}
	if t.pending.cells.Len() == 0 {
		return nil
	}
	e := t.edit()
	for i := range writes {
		e.forget(t.root.name, &writes[i])
	}
	return e.finish()
}

func (o *outermost) checkWatchesAndTopics(added int) error {
	size := o.watchBytes + added
	return kverr.CheckSize("size of a transaction's watches and topics", size, limits.TxnWrites)
}

// watch adds n watches, all or none, from the newest revision on.
func (o *outermost) watch(r *round, n int, spanAt func(int) (table.Span, error)) error {
	state, err := r.wait()
	if err != nil {
		return err
	}
	now := state.Rev()
	watches := o.watches
	size := 0
	for i := range n {
		span, err := spanAt(i)
		if err != nil {
			return err
		}
		size += len(span.Low) + len(span.High) + itemCost
		if err := o.checkWatchesAndTopics(size); err != nil {
			return err
		}
		watches = append(watches, table.Watch{Span: span, Since: now})
	}
	if err := o.hold(size); err != nil {
		return err
	}
	o.watches = watches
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
