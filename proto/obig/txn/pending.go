package txn

import "kvd/store/table"

// pending is what a transaction and its ancestors have done so far. It never
// changes once a transaction has adopted it: an edit makes the next version. So a
// child starts with its parent's, and ends by replacing it or by being dropped.
type pending struct {
	cells   tree[*pendingWrite] // puts and cell deletes, by store key
	topics  tree[struct{}]
	version uint64

	writeBytes, topicBytes int
	cost                   int // the memory that its entries take
}

// nothingPending is the first version of every transaction.
var nothingPending = &pending{}

// pendingWrite is a table.Write in a form that takes less memory.
type pendingWrite struct {
	data      []byte // the store key, table, key, column and value
	timestamp int64
	// Where the parts of data begin. The limits on names keep these below 64 KiB.
	table, key, column, value uint16
	action                    table.Action
}

// newPendingWrite copies a valid w, so as not to keep its request's memory alive.
func newPendingWrite(keyspace string, w *table.Write) *pendingWrite {
	storeKey := storeKeyOf(keyspace, w)
	p := &pendingWrite{
		data:      concat(storeKey, []byte(w.Table), w.Key, w.Column, w.Value),
		timestamp: w.Timestamp,
		action:    w.Action,
	}
	p.table = uint16(len(storeKey))
	p.key = p.table + uint16(len(w.Table))
	p.column = p.key + uint16(len(w.Key))
	p.value = p.column + uint16(len(w.Column))
	return p
}

func storeKeyOf(keyspace string, w *table.Write) []byte {
	return table.Table{Keyspace: keyspace, Name: w.Table}.CellKey(w.Key, w.Column)
}

func (w *pendingWrite) storeKey() []byte  { return w.data[:w.table:w.table] }
func (w *pendingWrite) tableName() []byte { return w.data[w.table:w.key] }
func (w *pendingWrite) cost() int         { return cap(w.data) + writeCost }

// size is the Size of the table.Write.
func (w *pendingWrite) size() int {
	var empty table.Write
	return len(w.data[w.table:]) + empty.Size()
}

func (w *pendingWrite) cell() Cell {
	return Cell{
		Cell: table.Cell{
			Key:       w.data[w.key:w.column:w.column],
			Column:    w.data[w.column:w.value:w.value],
			Value:     w.data[w.value:],
			Timestamp: w.timestamp,
		},
		Unstamped: w.action == table.Put,
		Missing:   w.action == table.DeleteCell,
	}
}

// write records w, and returns its cost.
func (p *pending) write(d *draft, w *pendingWrite) int {
	old := p.cells.set(d, w.storeKey(), w)
	if old != nil {
		p.uncount(old)
	}
	p.writeBytes += w.size()
	p.cost += w.cost()
	return w.cost()
}

// forget drops any pending write to a cell.
func (p *pending) forget(d *draft, storeKey []byte) {
	if old, found := p.cells.get(storeKey); found {
		p.cells.remove(d, storeKey)
		p.uncount(old)
	}
}

func (p *pending) uncount(w *pendingWrite) {
	p.writeBytes -= w.size()
	p.cost -= w.cost()
}

// notify records a topic and returns its cost.
func (p *pending) notify(d *draft, topic string) int {
	key := concat([]byte(topic))
	if _, found := p.topics.get(key); found {
		return 0
	}
	p.topics.set(d, key, struct{}{})
	p.topicBytes += len(topic) + 1
	p.cost += cap(key) + nodeCost
	return cap(key) + nodeCost
}

func (p *pending) nodes() int { return p.cells.len + p.topics.len }

// writes yields the pending writes in the order of the store.
func (p *pending) writes(yield func(table.Write) bool) {
	var name string // the writes to one table share it
	for n := range p.cells.root.each {
		w := n.value
		if name != string(w.tableName()) {
			name = string(w.tableName())
		}
		c := w.cell()
		write := table.Write{
			Action: w.action, Table: name,
			Key: c.Key, Column: c.Column, Value: c.Value, Timestamp: c.Timestamp,
		}
		if !yield(write) {
			return
		}
	}
}

// topicList returns the topics, sorted.
func (p *pending) topicList() (topics []string) {
	for n := range p.topics.root.each {
		topics = append(topics, string(n.key))
	}
	return topics
}

// tables returns the names of the tables that have a pending write, sorted.
func (p *pending) tables(keyspace string) (names []string) {
	for n := p.cells.atOrAfter(nil); n != nil; {
		t := table.Table{Keyspace: keyspace, Name: string(n.value.tableName())}
		names = append(names, t.Name)
		n = p.cells.atOrAfter(t.Keys(nil, nil).High)
	}
	return names
}
