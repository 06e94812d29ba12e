package session

import (
	"encoding/binary"
	"maps"
	"slices"

	"kvd/internal/codec"
)

// AppendState appends the table. Equal tables give equal bytes.
func (tl *TxnLocks) AppendState(buf []byte) []byte {
	txns := 0
	for _, ofOrigin := range tl.txns {
		txns += ofOrigin.Len()
	}
	buf = binary.AppendUvarint(buf, uint64(txns))
	for _, origin := range slices.Sorted(maps.Keys(tl.txns)) {
		for _, t := range tl.txns[origin].Scan {
			buf = appendTxn(buf, t)
		}
	}
	buf = binary.AppendUvarint(buf, uint64(tl.countLocks()))
	for l := range tl.allLocks {
		buf = appendLock(buf, l)
	}
	return buf
}

// ReadState replaces the table with what AppendState wrote.
func (tl *TxnLocks) ReadState(in *codec.Reader) {
	*tl = TxnLocks{}
	for range in.Count() {
		tl.readTxn(in)
	}
	for range in.Count() {
		tl.readLock(in)
	}
}

func appendTxn(buf []byte, t *txn) []byte {
	buf = appendTicket(buf, t.Ticket)
	buf = binary.AppendVarint(buf, t.began)
	buf = binary.AppendUvarint(buf, uint64(len(t.stakes)))
	for _, s := range t.stakes {
		buf = appendLockName(buf, s.lock.lockName)
	}
	return buf
}

func (tl *TxnLocks) readTxn(in *codec.Reader) {
	t := tl.ensureTxn(readTicket(in), 0)
	t.began = in.Int()
	for range in.Count() {
		l := tl.ensureLock(readLockName(in))
		t.ensureStake(l)
	}
}

func appendLock(buf []byte, l *lock) []byte {
	buf = appendLockName(buf, l.lockName)
	buf = codec.AppendBool(buf, l.exclusive)
	buf = binary.AppendUvarint(buf, uint64(l.holders.len))
	for s := range l.holders.all() {
		buf = appendTicket(buf, s.txn.Ticket)
	}
	buf = binary.AppendUvarint(buf, uint64(l.countClaims()))
	if l.queue == nil {
		return buf
	}
	for _, c := range l.queue.claims.Scan {
		buf = appendTicket(buf, c.stake.txn.Ticket)
		buf = binary.AppendUvarint(buf, c.id)
		buf = codec.AppendBool(buf, c.exclusive)
	}
	return buf
}

func (tl *TxnLocks) readLock(in *codec.Reader) {
	l := tl.ensureLock(readLockName(in))
	exclusive := in.Bool()
	for range in.Count() {
		s := tl.ensureTxn(readTicket(in), 0).ensureStake(l)
		if s.holds() {
			in.Fail()
			return
		}
		s.hold(exclusive)
	}
	for range in.Count() {
		s := tl.ensureTxn(readTicket(in), 0).ensureStake(l)
		c := s.enqueue(in.Uint(), in.Bool())
		if s.holds() {
			c.moveToFront()
		}
	}
}

func appendLockName(buf []byte, n lockName) []byte {
	buf = codec.AppendBytes(buf, n.keyspace)
	return codec.AppendBytes(buf, n.name)
}

func readLockName(in *codec.Reader) lockName {
	return lockName{keyspace: in.Text(), name: in.Text()}
}
