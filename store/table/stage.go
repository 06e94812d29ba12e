package table

import (
	"bytes"
	"cmp"
	"iter"
	"slices"
	"strings"

	"kvd/internal/failpoint"
	"kvd/internal/limits"
	"kvd/store"
)

// A large commit is not applied in one turn. Its writes are sorted and cut into parts,
// which are staged as an overlay of the store, and then published together.

// largeWrites is the most writes that one turn takes.
var largeWrites = failpoint.Tune("large-writes", 4096)

// A part ends once it has partBytes, or half of largeWrites.
const partBytes = 1 << 20

// IsLarge reports whether c should be staged, and can be. It can if its writes cannot
// overlap in part: all must name single cells, or all must delete single keys.
func (c *Commit) IsLarge() bool {
	size := 0
	cells := 0
	keys := 0
	for i := range c.Writes {
		w := &c.Writes[i]
		size += w.Size()
		if w.namesCell() {
			cells++
		}
		if w.Action == DeleteKey {
			keys++
		}
	}
	count := len(c.Writes)
	return exceedsTurn(count, size) && (cells == count || keys == count)
}

func exceedsTurn(count, size int) bool {
	return count > largeWrites || (count > 1 && size > limits.Value)
}

// CollectSmall returns the writes as a list, unless they are too much for one turn.
func CollectSmall(writes iter.Seq[Write]) (list []Write, isSmall bool) {
	size := 0
	for w := range writes {
		list = append(list, w)
		size += w.Size()
		if exceedsTurn(len(list), size) {
			return nil, false
		}
	}
	return list, true
}

// Parts cuts writes into commits for Stage. Each is valid until the next. The writes must
// be as Commit.Sorted yields them. A Put gets now for its time, so that all have the same.
func Parts(keyspace string, sorted iter.Seq[Write], now int64) iter.Seq[*Commit] {
	return func(yield func(*Commit) bool) {
		part := &Commit{Keyspace: keyspace}
		size := 0
		for w := range sorted {
			if w.Action == Put {
				w.Action = PutStamped
				w.Timestamp = now
			}
			part.Writes = append(part.Writes, w)
			size += w.Size()
			if len(part.Writes) < largeWrites/2 && size < partBytes {
				continue
			}
			if !yield(part) {
				return
			}
			part.Writes = part.Writes[:0]
			size = 0
		}
		if len(part.Writes) > 0 {
			yield(part)
		}
	}
}

// Sorted yields the writes of a large commit by their store keys. Of several writes
// to one cell it yields only the last.
func (c *Commit) Sorted(yield func(Write) bool) {
	order := c.sortedPlaces()
	for n, i := range order {
		isReplaced := n+1 < len(order) && compareWrites(&c.Writes[i], &c.Writes[order[n+1]]) == 0
		if !isReplaced && !yield(c.Writes[i]) {
			return
		}
	}
}

// sortedPlaces returns the indexes of c.Writes by store key, and then by their own order.
func (c *Commit) sortedPlaces() []int {
	order := make([]int, len(c.Writes))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(i, j int) int {
		return cmp.Or(compareWrites(&c.Writes[i], &c.Writes[j]), cmp.Compare(i, j))
	})
	return order
}

func compareWrites(a, b *Write) int {
	byRow := cmp.Or(strings.Compare(a.Table, b.Table), bytes.Compare(a.Key, b.Key))
	if byRow != 0 || a.Action == DeleteKey {
		return byRow
	}
	return bytes.Compare(a.Column, b.Column)
}

// Stage adds a valid part to the overlay of that id. It does nothing and reports false
// if the part is not one that Parts could yield next.
func (c *Commit) Stage(b *store.Batch, id string) bool {
	mutations := make([]store.Mutation, len(c.Writes))
	for i := range c.Writes {
		w := &c.Writes[i]
		t := Table{Keyspace: c.Keyspace, Name: w.Table}
		m := &mutations[i]
		switch w.Action {
		case PutStamped:
			stamp := w.stamp(0)
			value := slices.Concat(stamp[:], w.Value)
			*m = store.Mutation{Key: t.CellKey(w.Key, w.Column), Value: value}
		case DeleteCell:
			*m = store.Mutation{Key: t.CellKey(w.Key, w.Column), Deletes: true}
		case DeleteKey:
			span := w.deletedSpan(t)
			*m = store.Mutation{Key: span.Low, End: span.High, Deletes: true}
		default:
			return false
		}
	}
	return b.Stage(id, mutations)
}
