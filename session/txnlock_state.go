package session

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"kvd/internal/codec"
)

// AppendState appends the table. Equal tables give equal bytes.
func (tl *TxnLocks) AppendState(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(tl.txns)))
	for _, id := range slices.SortedFunc(maps.Keys(tl.txns), compareTickets) {
		t := tl.txns[id]
		buf = binary.AppendVarint(appendTicket(buf, id), t.began)
		buf = binary.AppendUvarint(buf, uint64(len(t.locks)))
		for _, l := range t.locks {
			buf = l.appendName(buf)
		}
	}
	names := slices.SortedFunc(maps.Keys(tl.locks), func(a, b lockName) int {
		return cmp.Or(cmp.Compare(a.keyspace, b.keyspace), cmp.Compare(a.name, b.name))
	})
	buf = binary.AppendUvarint(buf, uint64(len(names)))
	for _, name := range names {
		l := tl.locks[name]
		buf = binary.AppendUvarint(codec.AppendBool(l.appendName(buf), l.exclusive), uint64(len(l.holders)))
		for _, t := range l.holders {
			buf = appendTicket(buf, t.Ticket)
		}
		buf = binary.AppendUvarint(buf, uint64(len(l.queue)))
		for _, c := range l.queue {
			buf = codec.AppendBool(binary.AppendUvarint(appendTicket(buf, c.txn.Ticket), c.id), c.exclusive)
		}
	}
	return buf
}

// ReadState replaces the table with what AppendState wrote.
func (tl *TxnLocks) ReadState(in *codec.Reader) {
	*tl = TxnLocks{txns: map[Ticket]*txn{}, locks: map[lockName]*lock{}}
	readLock := func() *lock { return tl.lock(lockName{in.Text(), in.Text()}) }
	readTxn := func() *txn { return tl.txn(Ticket{in.Text(), in.Uint()}, 0) }
	for range in.Count() {
		t := readTxn()
		t.began = in.Int()
		for range in.Count() {
			t.locks = append(t.locks, readLock())
		}
	}
	for range in.Count() {
		l := readLock()
		l.exclusive = in.Bool()
		for range in.Count() {
			l.holders = append(l.holders, readTxn())
		}
		for range in.Count() {
			c := claim{readTxn(), in.Uint(), in.Bool()}
			c.txn.waits++
			l.queue = append(l.queue, c)
		}
	}
}

func appendTicket(buf []byte, t Ticket) []byte {
	return binary.AppendUvarint(codec.AppendBytes(buf, t.Origin), t.ID)
}

func (n lockName) appendName(buf []byte) []byte {
	return codec.AppendBytes(codec.AppendBytes(buf, n.keyspace), n.name)
}
