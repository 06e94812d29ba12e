package machine

import (
	"encoding/binary"

	"kvd/internal/codec"
	"kvd/session"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// Command is one step of the state machine.
type Command interface {
	// Append adds the command's encoding, which starts with its kind, to buf.
	Append(buf []byte) []byte
}

// The kinds of command. The numbers are part of the log's format.
const (
	kindNoop = iota
	kindTick
	kindWriteFiles
	kindLockFile
	kindWithdraw
	kindRegister
	kindCommit
	kindAcquire
	kindRelease
	kindAnnounce
	kindSetMembers
	kindStrike
	kindEvict
	kindRaiseHorizon
)

// Noop changes nothing.
type Noop struct{}

// Tick takes a revision.
type Tick struct{}

// WriteFiles applies its ops, all or none.
type WriteFiles []tree.Op

// LockFile creates a file when its turn comes. An Outcome ends the ticket ID.
type LockFile struct {
	ID uint64
	Op tree.Op
}

// Withdraw takes the ticket of a LockFile out of its queue.
type Withdraw uint64

// Register creates a keyspace.
type Register string

// Commit applies a table commit. If Txn is not 0 it needs that transaction's
// locks, and releases them whatever the result.
type Commit struct {
	*table.Commit
	Txn uint64
}

// Acquire asks for a transaction lock. The transaction's origin is the entry's.
type Acquire session.Request

// Release frees the locks of a transaction.
type Release uint64

// Announce publishes where clients reach the origin.
type Announce Info

// SetMembers mirrors the cluster's membership, and names the cluster if it has no name yet.
type SetMembers struct {
	Cluster string
	Members []Member
}

// Strike counts against an overdue session.
type Strike session.Strike

// Evict frees the locks and queue places of an origin, unless it has been heard from since.
type Evict Progress

// RaiseHorizon gives up the history before a revision.
type RaiseHorizon store.Revision

// Append implements Command.
func (Noop) Append(buf []byte) []byte { return append(buf, kindNoop) }

// Append implements Command.
func (Tick) Append(buf []byte) []byte { return append(buf, kindTick) }

// Append implements Command.
func (c WriteFiles) Append(buf []byte) []byte {
	buf = codec.AppendUints(append(buf, kindWriteFiles), uint64(len(c)))
	for i := range c {
		buf = appendOp(buf, &c[i])
	}
	return buf
}

func readWriteFiles(in *codec.Reader, ops []tree.Op) []tree.Op {
	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		ops = append(ops, readOp(in))
	}
	return ops
}

func appendOp(buf []byte, op *tree.Op) []byte {
	buf = codec.AppendBool(binary.AppendVarint(append(buf, byte(op.Action)), int64(op.Cas)), op.OrLater)
	return codec.AppendBytes(appendTexts(buf, op.Path, op.Session), op.Value)
}

func readOp(in *codec.Reader) tree.Op {
	return tree.Op{
		Action: tree.Action(in.Byte()), Cas: store.Revision(in.Int()), OrLater: in.Bool(),
		Path: in.Text(), Session: in.Text(), Value: in.Bytes(),
	}
}

// Append implements Command.
func (c LockFile) Append(buf []byte) []byte {
	return appendOp(codec.AppendUints(append(buf, kindLockFile), c.ID), &c.Op)
}

// Append implements Command.
func (c Withdraw) Append(buf []byte) []byte {
	return codec.AppendUints(append(buf, kindWithdraw), uint64(c))
}

// Append implements Command.
func (c Register) Append(buf []byte) []byte { return appendTexts(append(buf, kindRegister), string(c)) }

// Append implements Command.
func (c Commit) Append(buf []byte) []byte {
	buf = codec.AppendUints(appendTexts(append(buf, kindCommit), c.Keyspace), c.Txn, uint64(len(c.Writes)))
	for i := range c.Writes {
		w := &c.Writes[i]
		buf = binary.AppendVarint(appendTexts(append(buf, byte(w.Action)), w.Table), w.Timestamp)
		for _, field := range [...][]byte{w.Key, w.Column, w.Value, w.End} {
			buf = codec.AppendBytes(buf, field)
		}
	}
	buf = codec.AppendUints(buf, uint64(len(c.Watches)))
	for _, w := range c.Watches {
		buf = codec.AppendUints(codec.AppendBytes(codec.AppendBytes(buf, w.Low), w.High), uint64(w.Since))
	}
	return appendTexts(codec.AppendUints(buf, uint64(len(c.Topics))), c.Topics...)
}

// readCommit appends the writes to the given slice, so that it can be reused.
func readCommit(in *codec.Reader, writes []table.Write) (c table.Commit, txn uint64) {
	c.Keyspace, txn, c.Writes = in.Text(), in.Uint(), writes
	name := ""
	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		action := table.Action(in.Byte())
		if next := in.Bytes(); string(next) != name {
			name = string(next)
		}
		c.Writes = append(c.Writes, table.Write{
			Action: action, Table: name, Timestamp: in.Int(),
			Key: in.Bytes(), Column: in.Bytes(), Value: in.Bytes(), End: in.Bytes(),
		})
	}
	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		span := table.Span{Low: in.Bytes(), High: in.Bytes()}
		c.Watches = append(c.Watches, table.Watch{Span: span, Since: store.Revision(in.Uint())})
	}
	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		c.Topics = append(c.Topics, in.Text())
	}
	return c, txn
}

// Append implements Command.
func (c Acquire) Append(buf []byte) []byte {
	buf = binary.AppendVarint(codec.AppendUints(append(buf, kindAcquire), c.Txn.ID, c.ID), c.Began)
	return codec.AppendBool(codec.AppendBool(appendTexts(buf, c.Keyspace, c.Name), c.First), c.Exclusive)
}

func readAcquire(in *codec.Reader, origin string) session.Request {
	return session.Request{
		Txn: session.Ticket{Origin: origin, ID: in.Uint()}, ID: in.Uint(), Began: in.Int(),
		Keyspace: in.Text(), Name: in.Text(), First: in.Bool(), Exclusive: in.Bool(),
	}
}

// Append implements Command.
func (c Release) Append(buf []byte) []byte {
	return codec.AppendUints(append(buf, kindRelease), uint64(c))
}

// Append implements Command.
func (c Announce) Append(buf []byte) []byte { return Info(c).append(append(buf, kindAnnounce)) }

// Append implements Command.
func (c SetMembers) Append(buf []byte) []byte {
	buf = codec.AppendUints(appendTexts(append(buf, kindSetMembers), c.Cluster), uint64(len(c.Members)))
	for _, m := range c.Members {
		buf = appendTexts(buf, m.ID, m.Name)
	}
	return buf
}

func readSetMembers(in *codec.Reader) SetMembers {
	c := SetMembers{Cluster: in.Text()}
	for n := in.Count(); n > 0 && in.Err() == nil; n-- {
		c.Members = append(c.Members, Member{ID: in.Text(), Name: in.Text()})
	}
	return c
}

// Append implements Command.
func (c Strike) Append(buf []byte) []byte {
	return codec.AppendUints(appendTexts(append(buf, kindStrike), c.Name), uint64(c.Cas), c.Count)
}

// Append implements Command.
func (c Evict) Append(buf []byte) []byte { return Progress(c).append(append(buf, kindEvict)) }

// Append implements Command.
func (c RaiseHorizon) Append(buf []byte) []byte {
	return codec.AppendUints(append(buf, kindRaiseHorizon), uint64(c))
}
