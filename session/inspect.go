package session

import (
	"bytes"
	"cmp"
	"slices"

	"kvd/internal/codec"
	"kvd/store"
)

// OwnedFiles yields the paths that end with the named session, ascending, until yield returns false.
func OwnedFiles(v *store.View, name string, yield func(path string) bool) {
	prefix := sideKey(filesOf, name, "")
	for c := v.ScanSide(prefix, store.PrefixEnd(prefix)); c.Next(); {
		if !yield(string(c.Key()[len(prefix):])) {
			return
		}
	}
}

// Waiters yields the requests that wait for a file lock, by path and then in
// their turn, until yield returns false. A request may have no session.
func Waiters(v *store.View, yield func(path, origin, session string) bool) {
	for c := v.ScanSide([]byte{queueOf}, []byte{queueOf + 1}); c.Next(); {
		path, _, _ := bytes.Cut(c.Key()[1:], []byte{0})
		in := codec.NewReader(c.Item().Value)
		t := Ticket{in.Text(), in.Uint()}
		if !yield(string(path), t.Origin, in.Text()) {
			return
		}
	}
}

// TxnLock describes one lock of the table.
type TxnLock struct {
	Keyspace, Name string
	Exclusive      bool
	// Holders has the origin of each transaction that holds it.
	Holders []string
	Waiters int
}

// List describes up to limit of the locks, by name, and counts them all.
func (tl *TxnLocks) List(limit int) (locks []TxnLock, total int) {
	for _, l := range tl.locks {
		if len(locks) == limit {
			break
		}
		described := TxnLock{Keyspace: l.keyspace, Name: l.name, Exclusive: l.exclusive, Waiters: len(l.queue)}
		for _, t := range l.holders {
			described.Holders = append(described.Holders, t.Origin)
		}
		locks = append(locks, described)
	}
	slices.SortFunc(locks, func(a, b TxnLock) int {
		return cmp.Or(cmp.Compare(a.Keyspace, b.Keyspace), cmp.Compare(a.Name, b.Name))
	})
	return locks, len(tl.locks)
}
