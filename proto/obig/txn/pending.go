package txn

import (
	"bytes"

	"github.com/tidwall/btree"

	"kvd/store/table"
)

// itemCost stands for the structures around a pending write, a watch, a lock or
// a topic, in bytes.
const itemCost = 192

// pending is what a transaction and its ancestors have done so far. The trees
// are copy-on-write, so a child starts from a clone of its parent's, and ends by
// replacing it or by being dropped.
type pending struct {
	cells  btree.Map[string, *table.Write] // puts and cell deletes, by store key
	tables btree.Set[string]
	topics btree.Set[string]

	writeBytes, topicBytes int
	cost                   int // the memory that all of it takes
}

func (p *pending) clone() *pending {
	c := *p
	c.cells = *p.cells.Copy()
	c.tables = *p.tables.Copy()
	c.topics = *p.topics.Copy()
	return &c
}

func writeCost(storeKey string, w *table.Write) int { return len(storeKey) + w.Size() + itemCost }

// write records a copy of w, so as not to keep its request's memory alive, and
// returns the copy's cost.
func (p *pending) write(keyspace string, w table.Write) int {
	key := string(table.Table{Keyspace: keyspace, Name: w.Table}.CellKey(w.Key, w.Column))
	w.Key = bytes.Clone(w.Key)
	w.Column = bytes.Clone(w.Column)
	w.Value = bytes.Clone(w.Value)
	if old, replaced := p.cells.Set(key, &w); replaced {
		p.uncount(key, old)
	}
	p.tables.Insert(w.Table)
	p.writeBytes += w.Size()
	p.cost += writeCost(key, &w)
	return writeCost(key, &w)
}

// forget drops any pending write to the cell of w.
func (p *pending) forget(keyspace string, w *table.Write) {
	key := string(table.Table{Keyspace: keyspace, Name: w.Table}.CellKey(w.Key, w.Column))
	if old, found := p.cells.Delete(key); found {
		p.uncount(key, old)
	}
}

func (p *pending) uncount(storeKey string, w *table.Write) {
	p.writeBytes -= w.Size()
	p.cost -= writeCost(storeKey, w)
}

// notify records a topic and returns its cost.
func (p *pending) notify(topic string) int {
	if p.topics.Contains(topic) {
		return 0
	}
	p.topics.Insert(topic)
	p.topicBytes += len(topic) + 1
	p.cost += len(topic) + itemCost
	return len(topic) + itemCost
}

func (p *pending) writes() []table.Write {
	writes := make([]table.Write, 0, p.cells.Len())
	p.cells.Scan(func(_ string, w *table.Write) bool {
		writes = append(writes, *w)
		return true
	})
	return writes
}
