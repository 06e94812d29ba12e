package table

import (
	"bytes"
	"cmp"
	"encoding/binary"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
)

// Action is what a Write does.
type Action byte

// The numbers are part of the log's format.
const (
	// Put stores a cell with the commit's time.
	Put Action = iota
	// PutStamped stores a cell with the Write's Timestamp.
	PutStamped
	// DeleteCell fires watches even if the cell is absent.
	DeleteCell
	// DeleteKey removes the columns that Key has when the commit applies.
	DeleteKey
	// DeleteKeys does so for each key from Key up to, but not including, End.
	DeleteKeys
	// DeleteKeysFrom does so for each key from Key on.
	DeleteKeysFrom
)

// Write is one step of a Commit.
type Write struct {
	Action             Action
	Table              string
	Key, Column, Value []byte
	End                []byte
	Timestamp          int64
}

// Size is what w counts towards limits.TxnWrites.
func (w *Write) Size() int {
	return len(w.Table) + len(w.Key) + len(w.Column) + len(w.Value) + len(w.End) + timestampSize
}

// Validate refuses a Write that passes a limit.
func (w *Write) Validate() error {
	keyLimit := limits.TableKey
	if w.Action >= DeleteKeys {
		keyLimit++ // a bound may lie just past the longest key
	}
	return cmp.Or(
		CheckName(w.Table),
		kverr.CheckSize("key size", max(len(w.Key), len(w.End)), keyLimit),
		kverr.CheckSize("column name size", len(w.Column), limits.ColumnName),
		kverr.CheckSize("value size", len(w.Value), limits.Value),
	)
}

// Commit is an atomic change to one keyspace.
type Commit struct {
	Keyspace string
	Writes   []Write
	// Watches count only if there are Writes. One that is older than the
	// history counts as fired.
	Watches []Watch
	// Topics are announced once the writes are visible.
	Topics []string
}

// Validate refuses a Commit that passes a limit.
func (c *Commit) Validate() error {
	writes, others := 0, 0
	for i := range c.Writes {
		if err := c.Writes[i].Validate(); err != nil {
			return err
		}
		writes += c.Writes[i].Size()
	}
	for _, w := range c.Watches {
		others += len(w.Low) + len(w.High) + timestampSize
	}
	for _, topic := range c.Topics {
		others += len(topic) + 1
	}
	return cmp.Or(
		CheckName(c.Keyspace),
		kverr.CheckSize("size of a transaction's writes", writes, limits.TxnWrites),
		kverr.CheckSize("size of a transaction's watches and topics", others, limits.TxnWrites),
	)
}

// Growth bounds the live bytes that c can add.
func (c *Commit) Growth() int64 {
	var total int64
	for i := range c.Writes {
		if w := &c.Writes[i]; w.Action <= PutStamped {
			total += int64(len(c.Keyspace) + w.Size())
		}
	}
	return total
}

// Apply makes the writes of a valid commit, in order, or fails with ErrConflict
// and makes none. now is in microseconds since 1970.
func (c *Commit) Apply(b *store.Batch, now int64) error {
	if len(c.Writes) > 0 && anyFired(&b.View, c.Watches) {
		return kverr.ErrConflict
	}
	key := make([]byte, 0, 128)
	var stamp [timestampSize]byte
	for i := range c.Writes {
		w := &c.Writes[i]
		t := Table{c.Keyspace, w.Table}
		key = append(appendField(t.appendPrefix(key[:0]), w.Key), w.Column...)
		switch w.Action {
		case Put:
			b.Put(key, binary.BigEndian.AppendUint64(stamp[:0], uint64(now)), w.Value)
		case PutStamped:
			b.Put(key, binary.BigEndian.AppendUint64(stamp[:0], uint64(w.Timestamp)), w.Value)
		case DeleteCell:
			b.Delete(key)
		case DeleteKey:
			deleteSpan(b, t.Columns(w.Key, nil, nil))
		case DeleteKeys:
			deleteSpan(b, Span{t.CellKey(w.Key, nil), t.CellKey(w.End, nil)})
		case DeleteKeysFrom:
			deleteSpan(b, t.Keys(w.Key, nil))
		}
		b.Spill()
	}
	return nil
}

func deleteSpan(b *store.Batch, span Span) {
	const chunk = 256
	for {
		var keys [][]byte
		for c := b.Scan(span.Low, span.High, false); len(keys) < chunk && c.Next(); {
			keys = append(keys, bytes.Clone(c.Key()))
		}
		for _, key := range keys {
			b.Delete(key)
			b.Spill()
		}
		if len(keys) < chunk {
			return
		}
		span.Low = keys[chunk-1]
	}
}
