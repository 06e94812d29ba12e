package session

import (
	"encoding/binary"

	"kvd/store"
)

// The kinds of entry that this package keeps beside the versioned data.
const (
	filesOf   = 'o' // session, path
	strikesOf = 'x' // session
	queueOf   = 'q' // path, arrival: a waiter
	ticketsOf = 't' // origin, id: its key in a queue
)

func sideKey(kind byte, owner, rest string) []byte {
	key := append(make([]byte, 0, len(owner)+len(rest)+2), kind)
	return append(append(append(key, owner...), 0), rest...)
}

func scanSide(b *store.Batch, kind byte, owner string) (c *store.Cursor, prefixSize int) {
	prefix := sideKey(kind, owner, "")
	return b.ScanSide(prefix, store.PrefixEnd(prefix)), len(prefix)
}

func ordered(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }
