package machine

import (
	"fmt"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/session"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// applyCommand reads one command and applies it. The caller checks in.Err.
//
// The proposer has validated the command, and it is validated here again: one
// that the store cannot take would stop every node, and again at every start.
func (m *Machine) applyCommand(b *store.Batch, h *Header, in *codec.Reader) Result {
	fx := &m.fx.Effects
	var r Result
	kind := in.Byte()
	switch kind {
	case kindNoop:
	case kindTick:
		b.Skip()
	case kindWriteFiles:
		clear(m.ops)
		m.ops = readWriteFiles(in, m.ops[:0])
		// The revision is that of the ops, not of any deletions that follow from them.
		r.Rev, r.Err = m.writeFiles(b, h, m.ops)
		return r
	case kindWritePlainFiles:
		return m.writePlainFiles(b, h, in)
	case kindLockFile:
		r.Queued, r.Err = m.lockFile(b, h, readLockFile(in))
	case kindWithdraw:
		m.treeWriter.Withdraw(b, h.ticket(in.Uint()))
	case kindRegister:
		r.Err = register(b, in.Text(), h.Quota)
	case kindCommit:
		clear(m.writes)
		c, txn := readCommit(in, m.writes[:0])
		m.writes = c.Writes
		r.Err = m.commit(b, h, &c, h.ticket(txn))
	case kindAcquire:
		r.Queued = m.txnLocks.Acquire(b, fx, readAcquire(in, h.Origin))
	case kindRelease:
		m.txnLocks.Release(b, fx, h.ticket(in.Uint()))
	case kindAnnounce:
		m.infos[h.Origin] = readInfo(in)
		m.updateDiscoveryFiles(b)
	case kindSetMembers:
		m.setMembers(readSetMembers(in))
		m.updateDiscoveryFiles(b)
	case kindStrike:
		m.treeWriter.Strike(b, fx, readStrike(in))
	case kindEvict:
		seen := readProgress(in)
		if m.progress[seen.Origin] == seen {
			m.evict(b, seen.Origin)
		}
	case kindRaiseHorizon:
		b.RaiseHorizon(store.Revision(in.Uint()))
	case kindRaiseVersion:
		m.raiseVersion(b, h, in)
	case kindStep:
		m.step(b)
	default:
		in.Fail()
	}
	if r.Err == nil {
		r.Rev = b.Rev()
	}
	return r
}

func (m *Machine) writeFiles(b *store.Batch, h *Header, ops []tree.Op) (store.Revision, error) {
	for i := range ops {
		if err := m.checkOp(&ops[i]); err != nil && !m.keepsServersFile(&b.View, &ops[i]) {
			return 0, err
		}
	}
	return m.treeWriter.Write(b, &m.fx.Effects, ops, h.Quota)
}

func (m *Machine) lockFile(b *store.Batch, h *Header, c LockFile) (queued bool, err error) {
	c.Op.Action = tree.Set
	if err := m.checkOp(&c.Op); err != nil {
		return false, err
	}
	queued = m.treeWriter.Lock(b, &m.fx.Effects, h.ticket(c.ID), c.Op, h.Quota)
	return queued, nil
}

// checkOp refuses an op that is invalid, or that would change one of the server's files.
func (m *Machine) checkOp(op *tree.Op) error {
	if err := op.Validate(); err != nil {
		return err
	}
	if op.Action != tree.Check && m.belongsToServer(op.Path) {
		return fmt.Errorf("%w: %s belongs to the server", kverr.ErrDenied, op.Path)
	}
	return nil
}

func register(b *store.Batch, name string, quota int64) error {
	if err := table.CheckName(name); err != nil {
		return err
	}
	if table.HasKeyspace(&b.View, name) {
		return nil
	}
	if b.Position().LiveBytes+int64(len(name)) > quota {
		return kverr.ErrFull
	}
	table.Register(b, name)
	return nil
}

func (m *Machine) commit(b *store.Batch, h *Header, c *table.Commit, txn session.Ticket) error {
	if txn.ID != 0 {
		if !m.txnLocks.Has(&b.View, txn) {
			return kverr.ErrLocksLost
		}
		defer m.txnLocks.Release(b, &m.fx.Effects, txn)
	}
	if err := c.Validate(); err != nil {
		return err
	}
	growth := c.Growth()
	if growth > 0 && b.Position().LiveBytes+growth > h.Quota {
		return kverr.ErrFull
	}
	if err := c.Apply(b, h.Now); err != nil {
		return err
	}
	if len(c.Topics) > 0 {
		m.fx.Notices = append(m.fx.Notices, Notice{Keyspace: c.Keyspace, Topics: c.Topics})
	}
	return nil
}

// evict frees the queue places and the transaction locks of a node's clients.
func (m *Machine) evict(b *store.Batch, origin string) {
	m.treeWriter.Evict(b, &m.fx.Effects, origin)
	m.txnLocks.Evict(b, &m.fx.Effects, origin)
}
