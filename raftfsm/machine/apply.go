package machine

import (
	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/session"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// applyCommand reads one command and applies it. It checks the command again,
// as one that the store cannot take would stop every node at every start.
func (m *Machine) applyCommand(b *store.Batch, h *Header, in *codec.Reader) (r Result) {
	fx := &m.fx.Effects
	ticket := func(id uint64) session.Ticket { return session.Ticket{Origin: h.Origin, ID: id} }
	switch in.Byte() {
	case kindNoop:
	case kindTick:
		b.Skip()
	case kindWriteFiles:
		clear(m.ops)
		m.ops = readWriteFiles(in, m.ops[:0])
		if r.Err = m.checkOps(m.ops...); r.Err == nil {
			r.Rev, r.Err = m.files.Write(b, fx, m.ops, h.Quota)
		}
		return r
	case kindLockFile:
		id, op := in.Uint(), readOp(in)
		op.Action = tree.Set
		if r.Err = m.checkOps(op); r.Err == nil {
			r.Queued = m.files.Lock(b, fx, ticket(id), op, h.Quota)
		}
	case kindWithdraw:
		m.files.Withdraw(b, ticket(in.Uint()))
	case kindRegister:
		r.Err = register(b, in.Text(), h.Quota)
	case kindCommit:
		clear(m.writes)
		c, txn := readCommit(in, m.writes[:0])
		m.writes = c.Writes
		r.Err = m.commit(b, h, &c, ticket(txn))
	case kindAcquire:
		r.Queued = m.locks.Acquire(fx, readAcquire(in, h.Origin))
	case kindRelease:
		m.locks.Release(fx, ticket(in.Uint()))
	case kindAnnounce:
		m.infos[h.Origin] = readInfo(in)
		m.publish(b)
	case kindSetMembers:
		m.setMembers(b, readSetMembers(in))
	case kindStrike:
		m.files.Strike(b, fx, session.Strike{Name: in.Text(), Cas: store.Revision(in.Uint()), Count: in.Uint()})
	case kindEvict:
		if seen := readProgress(in); m.progress[seen.Origin] == seen {
			m.evict(b, seen.Origin)
		}
	case kindRaiseHorizon:
		b.RaiseHorizon(store.Revision(in.Uint()))
	default:
		in.Fail()
	}
	if r.Err == nil {
		r.Rev = b.Rev()
	}
	return r
}

func (m *Machine) checkOps(ops ...tree.Op) error {
	for i := range ops {
		if err := ops[i].Validate(); err != nil {
			return err
		}
		if err := m.checkWritable(&ops[i]); err != nil {
			return err
		}
	}
	return nil
}

func register(b *store.Batch, name string, quota int64) error {
	if err := table.CheckName(name); err != nil || table.HasKeyspace(&b.View, name) {
		return err
	}
	if b.Position().LiveBytes+int64(len(name)) > quota {
		return kverr.ErrFull
	}
	table.Register(b, name)
	return nil
}

func (m *Machine) commit(b *store.Batch, h *Header, c *table.Commit, txn session.Ticket) error {
	if txn.ID != 0 {
		if !m.locks.Has(txn) {
			return kverr.ErrLocksLost
		}
		defer m.locks.Release(&m.fx.Effects, txn)
	}
	if err := c.Validate(); err != nil {
		return err
	}
	if growth := c.Growth(); growth > 0 && b.Position().LiveBytes+growth > h.Quota {
		return kverr.ErrFull
	}
	if err := c.Apply(b, h.Now); err != nil {
		return err
	}
	if len(c.Topics) > 0 {
		m.fx.Notices = append(m.fx.Notices, Notice{c.Keyspace, c.Topics})
	}
	return nil
}
