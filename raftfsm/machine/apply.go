package machine

import (
	"fmt"

	"kvd/internal/codec"
	"kvd/internal/kverr"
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
		r.Err = register(b, in.Text(), h.quotaLeft(b))
	case kindCommit:
		r.Err = m.commit(b, h, m.readCommit(in))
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
	case kindStage:
		r.Err = stage(b, h, m.readStage(in))
	case kindPublish:
		r.Err = m.publish(b, h, m.readPublish(in))
	case kindUnstage:
		b.Unstage(overlayID(h.Origin, in.Uint()))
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
		err := m.checkOp(&ops[i])
		if err != nil && !m.keepsServersFile(&b.View, &ops[i]) {
			return 0, err
		}
	}
	return m.treeWriter.Write(b, &m.fx.Effects, ops, h.quotaLeft(b))
}

func (m *Machine) lockFile(b *store.Batch, h *Header, c LockFile) (queued bool, err error) {
	c.Op.Action = tree.Set
	if err := m.checkOp(&c.Op); err != nil {
		return false, err
	}
	queued = m.treeWriter.Lock(b, &m.fx.Effects, h.ticket(c.ID), c.Op, h.quotaLeft(b))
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

// evict frees the queue places, the transaction locks and the staged commits of a
// node's clients.
func (m *Machine) evict(b *store.Batch, origin string) {
	unstageAll(b, origin)
	m.treeWriter.Evict(b, &m.fx.Effects, origin)
	m.txnLocks.Evict(b, &m.fx.Effects, origin)
}
