package machine

import (
	"encoding/binary"
	"slices"

	"kvd/internal/codec"
	"kvd/session"
	"kvd/store"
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

	// Version 2 adds these.
	kindRaiseVersion
	kindStep
	kindWritePlainFiles
	kindStage
	kindPublish
	kindUnstage
)

// Noop changes nothing.
type Noop struct{}

// Tick takes a revision, and changes nothing else.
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

// Acquire asks for a transaction lock. The transaction's origin is the entry's.
type Acquire session.Request

// Release frees the locks of a transaction.
type Release uint64

// Announce publishes where clients reach the origin.
type Announce Info

// SetMembers copies raft's membership into the state, and names the cluster if
// it has no name yet.
type SetMembers struct {
	Cluster string
	Members []Member
}

// Strike counts against an overdue session.
type Strike session.Strike

// Evict frees the transaction locks and queue places of a silent origin. It holds
// the origin's last entry as the leader saw it, and does nothing if a later one
// has applied since.
type Evict Progress

// RaiseHorizon gives up the history before a revision.
type RaiseHorizon store.Revision

// Append implements Command.
func (Noop) Append(buf []byte) []byte { return append(buf, kindNoop) }

// Append implements Command.
func (Tick) Append(buf []byte) []byte { return append(buf, kindTick) }

// Append implements Command.
func (c WriteFiles) Append(buf []byte) []byte {
	buf = append(buf, kindWriteFiles)
	buf = codec.AppendUints(buf, uint64(len(c)))
	for i := range c {
		buf = appendOp(buf, &c[i])
	}
	return buf
}

// readWriteFiles appends the ops to the given slice, so that it can be reused.
func readWriteFiles(in *codec.Reader, ops []tree.Op) []tree.Op {
	count := in.Count()
	ops = slices.Grow(ops, itemsThatFit(in, count))
	for n := count; n > 0 && in.Err() == nil; n-- {
		ops = append(ops, readOp(in))
	}
	return ops
}

// itemsThatFit is for allocating a list of ops or writes at once, as a long one would
// otherwise be copied many times on the apply path. It distrusts the count.
func itemsThatFit(in *codec.Reader, count int) int {
	const smallestItem = 6
	return min(count, len(in.Rest())/smallestItem)
}

func appendOp(buf []byte, op *tree.Op) []byte {
	buf = append(buf, byte(op.Action))
	buf = binary.AppendVarint(buf, int64(op.Cas))
	buf = codec.AppendBool(buf, op.OrLater)
	buf = appendTexts(buf, op.Path, op.Session)
	return codec.AppendBytes(buf, op.Value)
}

func readOp(in *codec.Reader) tree.Op {
	return tree.Op{
		Action:  tree.Action(in.Byte()),
		Cas:     store.Revision(in.Int()),
		OrLater: in.Bool(),
		Path:    in.Text(),
		Session: in.Text(),
		Value:   in.Bytes(),
	}
}

// Append implements Command.
func (c LockFile) Append(buf []byte) []byte {
	buf = append(buf, kindLockFile)
	buf = codec.AppendUints(buf, c.ID)
	return appendOp(buf, &c.Op)
}

func readLockFile(in *codec.Reader) LockFile { return LockFile{ID: in.Uint(), Op: readOp(in)} }

// Append implements Command.
func (c Withdraw) Append(buf []byte) []byte {
	buf = append(buf, kindWithdraw)
	return codec.AppendUints(buf, uint64(c))
}

// Append implements Command.
func (c Register) Append(buf []byte) []byte {
	buf = append(buf, kindRegister)
	return codec.AppendBytes(buf, string(c))
}

// Append implements Command.
func (c Acquire) Append(buf []byte) []byte {
	buf = append(buf, kindAcquire)
	buf = codec.AppendUints(buf, c.Txn.ID, c.ID)
	buf = binary.AppendVarint(buf, c.Began)
	buf = appendTexts(buf, c.Keyspace, c.Name)
	buf = codec.AppendBool(buf, c.First)
	return codec.AppendBool(buf, c.Exclusive)
}

func readAcquire(in *codec.Reader, origin string) session.Request {
	return session.Request{
		Txn:       session.Ticket{Origin: origin, ID: in.Uint()},
		ID:        in.Uint(),
		Began:     in.Int(),
		Keyspace:  in.Text(),
		Name:      in.Text(),
		First:     in.Bool(),
		Exclusive: in.Bool(),
	}
}

// Append implements Command.
func (c Release) Append(buf []byte) []byte {
	buf = append(buf, kindRelease)
	return codec.AppendUints(buf, uint64(c))
}

// Append implements Command.
func (c Announce) Append(buf []byte) []byte {
	buf = append(buf, kindAnnounce)
	return appendInfo(buf, Info(c))
}

// Append implements Command.
func (c SetMembers) Append(buf []byte) []byte {
	buf = append(buf, kindSetMembers)
	buf = codec.AppendBytes(buf, c.Cluster)
	return appendMembers(buf, c.Members)
}

func readSetMembers(in *codec.Reader) SetMembers {
	return SetMembers{Cluster: in.Text(), Members: readMembers(in)}
}

// Append implements Command.
func (c Strike) Append(buf []byte) []byte {
	buf = append(buf, kindStrike)
	buf = codec.AppendBytes(buf, c.Name)
	return codec.AppendUints(buf, uint64(c.Cas), c.Count)
}

func readStrike(in *codec.Reader) session.Strike {
	return session.Strike{
		Name:  in.Text(),
		Cas:   store.Revision(in.Uint()),
		Count: in.Uint(),
	}
}

// Append implements Command.
func (c Evict) Append(buf []byte) []byte {
	buf = append(buf, kindEvict)
	return appendProgress(buf, Progress(c))
}

// Append implements Command.
func (c RaiseHorizon) Append(buf []byte) []byte {
	buf = append(buf, kindRaiseHorizon)
	return codec.AppendUints(buf, uint64(c))
}
