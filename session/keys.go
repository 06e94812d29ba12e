package session

import (
	"encoding/binary"

	"kvd/store"
)

// The kinds of unversioned entry that this package keeps in the store. A key is
// its kind, a group, a zero byte and a member, so that one scan finds a group.
// The kinds are part of the store's format.
const (
	kindOwned   = 'o' // session, path -> nothing; the file ends with the session
	kindStrikes = 'x' // session -> revision of its file, number of strikes
	kindQueue   = 'q' // path, arrival number -> a waiter for that file lock
	kindTicket  = 't' // origin, ticket id -> the key of its kindQueue entry
)

// The kinds of entry in the index of sessions. Their keys have no zero byte after a group.
const (
	kindIndexStart = 'i' // alone -> the revision at which the index was started
	kindSession    = 's' // session -> a record
	kindDeadline   = 'd' // deadline, session -> nothing
)

func sessionKey(name string) []byte { return append([]byte{kindSession}, name...) }

func deadlineKey(due deadline, name string) []byte {
	key := binary.BigEndian.AppendUint64([]byte{kindDeadline}, uint64(due))
	return append(key, name...)
}

func entryKey(kind byte, group, member string) []byte {
	key := make([]byte, 0, len(group)+len(member)+2)
	key = append(key, kind)
	key = append(key, group...)
	key = append(key, 0)
	return append(key, member...)
}

func ticketKey(t Ticket) []byte { return entryKey(kindTicket, t.Origin, sortable(t.ID)) }

func strikesKey(name string) []byte { return entryKey(kindStrikes, name, "") }

// scanGroup returns a cursor over one group, and where the member starts in its keys.
func scanGroup(v *store.View, kind byte, group string) (c *store.Cursor, memberStart int) {
	prefix := entryKey(kind, group, "")
	return v.ScanUnversioned(prefix, store.PrefixEnd(prefix)), len(prefix)
}

// sortable encodes n so that keys sort in numeric order.
func sortable(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }
