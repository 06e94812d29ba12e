package table

import (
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
	// DeleteCell removes one cell. It fires watches even if the cell is absent.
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
	if err := CheckName(w.Table); err != nil {
		return err
	}
	if err := kverr.CheckSize("key size", max(len(w.Key), len(w.End)), keyLimit); err != nil {
		return err
	}
	if err := kverr.CheckSize("column name size", len(w.Column), limits.ColumnName); err != nil {
		return err
	}
	return kverr.CheckSize("value size", len(w.Value), limits.Value)
}

// Commit is an atomic change to one keyspace.
type Commit struct {
	Keyspace string
	Writes   []Write
	// Watches are checked only if there are Writes. A watch that is older than
	// the history counts as fired.
	Watches []Watch
	// Topics are announced once the writes are visible.
	Topics []string
}

// revisionSize is what the revision of a Watch counts towards limits.TxnWrites.
const revisionSize = 8

// Validate refuses a Commit that passes a limit.
func (c *Commit) Validate() error {
	writeBytes := 0
	for i := range c.Writes {
		if err := c.Writes[i].Validate(); err != nil {
			return err
		}
		writeBytes += c.Writes[i].Size()
	}
	otherBytes := 0
	for _, w := range c.Watches {
		otherBytes += len(w.Low) + len(w.High) + revisionSize
	}
	for _, topic := range c.Topics {
		otherBytes += len(topic) + 1
	}
	if err := CheckName(c.Keyspace); err != nil {
		return err
	}
	const limit = limits.TxnWrites
	if err := kverr.CheckSize("size of a transaction's writes", writeBytes, limit); err != nil {
		return err
	}
	return kverr.CheckSize("size of a transaction's watches and topics", otherBytes, limit)
}

// Apply makes the writes of a valid commit, in order, or fails with ErrConflict
// and makes none. now is in microseconds since 1970.
func (c *Commit) Apply(b *store.Batch, now int64) error {
	if len(c.Writes) > 0 && c.HasConflict(&b.View) {
		return kverr.ErrConflict
	}
	key := make([]byte, 0, 128)
	edit := b.NewEdit()
	for i := range c.Writes {
		w := &c.Writes[i]
		t := Table{Keyspace: c.Keyspace, Name: w.Table}
		key = t.appendCellKey(key[:0], w.Key, w.Column)
		switch w.Action {
		case Put, PutStamped:
			stamp := w.stamp(now)
			edit.Put(key, stamp[:], w.Value)
		case DeleteCell:
			edit.Delete(key)
		case DeleteKey, DeleteKeys, DeleteKeysFrom:
			span := w.deletedSpan(t)
			edit.DeleteRange(span.Low, span.High)
		}
		b.Spill()
	}
	edit.Finish()
	return nil
}

func (w *Write) isPut() bool { return w.Action == Put || w.Action == PutStamped }

// namesCell reports whether w puts or deletes a single cell.
func (w *Write) namesCell() bool { return w.isPut() || w.Action == DeleteCell }

// stamp returns what the stored value of a put starts with.
func (w *Write) stamp(now int64) (stamp [timestampSize]byte) {
	if w.Action == PutStamped {
		now = w.Timestamp
	}
	binary.BigEndian.PutUint64(stamp[:], uint64(now))
	return stamp
}

// deletedSpan returns the cells of t that a deletion of keys covers.
func (w *Write) deletedSpan(t Table) Span {
	switch w.Action {
	case DeleteKey:
		return t.Columns(w.Key, nil, nil)
	case DeleteKeys:
		return Span{Low: t.CellKey(w.Key, nil), High: t.CellKey(w.End, nil)}
	default:
		return t.Keys(w.Key, nil)
	}
}
