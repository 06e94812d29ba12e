package machine

import (
	"encoding/binary"
	"slices"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/store"
	"kvd/store/table"
)

// Commit applies a table commit. If Txn is not 0 it needs that transaction's
// locks, and releases them whatever the result.
type Commit struct {
	*table.Commit
	Txn uint64
}

// Append implements Command.
func (c Commit) Append(buf []byte) []byte { return c.appendFields(append(buf, kindCommit)) }

func (c Commit) appendFields(buf []byte) []byte {
	size := 0
	for i := range c.Writes {
		size += c.Writes[i].Size()
	}
	buf = slices.Grow(buf, size) // about enough
	buf = codec.AppendBytes(buf, c.Keyspace)
	buf = codec.AppendUints(buf, c.Txn)

	buf = codec.AppendUints(buf, uint64(len(c.Writes)))
	for i := range c.Writes {
		w := &c.Writes[i]
		buf = append(buf, byte(w.Action))
		buf = codec.AppendBytes(buf, w.Table)
		buf = binary.AppendVarint(buf, w.Timestamp)
		buf = codec.AppendBytes(buf, w.Key)
		buf = codec.AppendBytes(buf, w.Column)
		buf = codec.AppendBytes(buf, w.Value)
		buf = codec.AppendBytes(buf, w.End)
	}

	buf = codec.AppendUints(buf, uint64(len(c.Watches)))
	for _, w := range c.Watches {
		buf = codec.AppendBytes(buf, w.Low)
		buf = codec.AppendBytes(buf, w.High)
		buf = codec.AppendUints(buf, uint64(w.Since))
	}

	buf = codec.AppendUints(buf, uint64(len(c.Topics)))
	return appendTexts(buf, c.Topics...)
}

// readCommit reads what appendFields wrote. The result is valid until the next call.
func (m *Machine) readCommit(in *codec.Reader) Commit {
	c := &m.lastCommit
	clear(c.Writes)
	*c = table.Commit{Keyspace: in.Text(), Writes: c.Writes[:0]}
	txn := in.Uint()

	count := in.Count()
	c.Writes = slices.Grow(c.Writes, itemsThatFit(in, count))
	tableName := "" // consecutive writes to one table share the string
	for n := count; n > 0 && in.Err() == nil; n-- {
		action := table.Action(in.Byte())
		name := in.Bytes()
		if string(name) != tableName {
			tableName = string(name)
		}
		c.Writes = append(c.Writes, table.Write{
			Action:    action,
			Table:     tableName,
			Timestamp: in.Int(),
			Key:       in.Bytes(),
			Column:    in.Bytes(),
			Value:     in.Bytes(),
			End:       in.Bytes(),
		})
	}

	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		span := table.Span{Low: in.Bytes(), High: in.Bytes()}
		since := store.Revision(in.Uint())
		c.Watches = append(c.Watches, table.Watch{Span: span, Since: since})
	}

	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		c.Topics = append(c.Topics, in.Text())
	}
	return Commit{Commit: c, Txn: txn}
}

// readCommitSubject reads a commit only as far as the keyspace and its first table.
func readCommitSubject(in *codec.Reader) string {
	keyspace := in.Text()
	in.Uint() // the transaction
	if in.Count() == 0 {
		return keyspace
	}
	in.Byte() // the action
	return keyspace + "/" + in.Text()
}

func (m *Machine) commit(b *store.Batch, h *Header, c Commit) error {
	return m.commitBy(b, h, c, func() error {
		if !m.fitsQuota(b, h, c.Commit) {
			return kverr.ErrFull
		}
		return c.Apply(b, h.Now)
	})
}

// commitBy does what a Commit and a Publish share. If c is valid and holds its locks,
// it calls write, and announces the topics unless that fails. Then it releases the locks.
func (m *Machine) commitBy(b *store.Batch, h *Header, c Commit, write func() error) error {
	if c.Txn != 0 {
		txn := h.ticket(c.Txn)
		if !m.txnLocks.Has(&b.View, txn) {
			return kverr.ErrLocksLost
		}
		defer m.txnLocks.Release(b, &m.fx.Effects, txn)
	}
	if err := c.Validate(); err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	if len(c.Topics) > 0 {
		m.fx.Notices = append(m.fx.Notices, Notice{Keyspace: c.Keyspace, Topics: c.Topics})
	}
	return nil
}

func (m *Machine) fitsQuota(b *store.Batch, h *Header, c *table.Commit) bool {
	room := h.quotaLeft(b) - b.Position().LiveBytes
	if m.version < version.NetGrowth {
		return c.PutBytes() <= max(room, 0)
	}
	return c.Fits(&b.View, room)
}
