package session

import (
	"encoding/binary"
	"maps"
	"slices"

	"kvd/internal/codec"
)

// AppendState appends the table. Equal tables give equal bytes.
func (tl *TxnLocks) AppendState(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(tl.txns)))
	for _, id := range slices.SortedFunc(maps.Keys(tl.txns), compareTickets) {
		buf = appendTxn(buf, tl.txns[id])
	}
	buf = binary.AppendUvarint(buf, uint64(len(tl.locks)))
	for _, name := range slices.SortedFunc(maps.Keys(tl.locks), compareLockNames) {
		buf = appendLock(buf, tl.locks[name])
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
	buf = binary.AppendUvarint(buf, uint64(len(t.locks)))
	for _, l := range t.locks {
		buf = appendLockName(buf, l.lockName)
	}
	return buf
}

func (tl *TxnLocks) readTxn(in *codec.Reader) {
	t := tl.ensureTxn(readTicket(in), 0)
	t.began = in.Int()
	for range in.Count() {
		l := tl.ensureLock(readLockName(in))
		t.locks = append(t.locks, l)
	}
}

func appendLock(buf []byte, l *lock) []byte {
	buf = appendLockName(buf, l.lockName)
	buf = codec.AppendBool(buf, l.exclusive)
	buf = binary.AppendUvarint(buf, uint64(len(l.holders)))
	for _, t := range l.holders {
		buf = appendTicket(buf, t.Ticket)
	}
	buf = binary.AppendUvarint(buf, uint64(len(l.queue)))
	for _, c := range l.queue {
		buf = appendTicket(buf, c.txn.Ticket)
		buf = binary.AppendUvarint(buf, c.id)
		buf = codec.AppendBool(buf, c.exclusive)
	}
	return buf
}

func (tl *TxnLocks) readLock(in *codec.Reader) {
	l := tl.ensureLock(readLockName(in))
	l.exclusive = in.Bool()
	for range in.Count() {
		t := tl.ensureTxn(readTicket(in), 0)
		l.holders = append(l.holders, t)
	}
	for range in.Count() {
		t := tl.ensureTxn(readTicket(in), 0)
		t.waits++
		l.queue = append(l.queue, claim{txn: t, id: in.Uint(), exclusive: in.Bool()})
	}
}

func appendLockName(buf []byte, n lockName) []byte {
	buf = codec.AppendBytes(buf, n.keyspace)
	return codec.AppendBytes(buf, n.name)
}

func readLockName(in *codec.Reader) lockName {
	return lockName{keyspace: in.Text(), name: in.Text()}
}
