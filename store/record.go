package store

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"unsafe"

	"kvd/internal/codec"
)

// A record is one version of a key: its revision, its shortcuts, its value, and
// a checksum over the key and all of these. Each shortcut is stored as its
// distance from the revision, or as 0 if there is none.
//
// The history holds, under the revision of each version, the version before it.
// So the versions of a key form a list from newest to oldest, and a read far in
// the past would take a step for each of them. Shortcuts let it skip most.
//
// At level i, think of the revisions as cut into aligned ranges of 8^(i+1): of
// 8, 64, 512 and so on. Shortcut i is the revision of the key's newest version
// in an earlier range of that level than the record's own. A new version can
// work out its shortcuts from its predecessor alone (see successor).
//
// A read at some revision takes the longest shortcut that still leads to a
// version after that revision, and fetches that version's predecessor from the
// history. Each such step leaves a whole range behind, and a range holds eight
// of the level below, so any of 100,000 versions is a few dozen steps away. The
// read only ever follows revisions after its own, so it never needs history
// that was freed, even though a shortcut may point there.
type record []byte

const (
	shortcutLevels = 6
	shortcutShift  = 3 // each level's ranges are 1<<shortcutShift times the last one's
)

// A header is the decoded start of a record.
type header struct {
	rev       Revision
	shortcuts [shortcutLevels]Revision // 0 where there is none
}

// A version is a record, and whether that is a value or a deletion. Its record
// is nil if the store remembers nothing of the key.
type version struct {
	rec  record
	live bool
}

// item returns the version's value, if it has one.
func (ver version) item() (Item, bool) {
	if ver.rec == nil || !ver.live {
		return Item{}, false
	}
	h, value := ver.rec.split()
	return Item{Value: value, Rev: h.rev}, true
}

// changedAt returns the revision at which readers saw the version appear. That is
// its own, except in the deletion of a key that a mask had hidden before.
func (ver version) changedAt() Revision {
	h, value := ver.rec.split()
	if ver.live || len(value) == 0 {
		return h.rev
	}
	maskRev, _ := binary.Uvarint(value)
	return Revision(maskRev)
}

// valueSize is the same on every node, which the size of the whole record is not.
func (r record) valueSize() int {
	_, value := r.split()
	return len(value)
}

// rev returns the record's revision, or 0 for an empty record.
func (r record) rev() Revision {
	rev, _ := binary.Uvarint(r)
	return Revision(rev)
}

// split decodes the record. The value aliases it.
func (r record) split() (h header, value []byte) {
	in := codec.NewReader(r[:len(r)-codec.ChecksumSize])
	h.rev = Revision(in.Uint())
	for i := range h.shortcuts {
		distance := Revision(in.Uint())
		if distance != 0 {
			h.shortcuts[i] = h.rev - distance
		}
	}
	return h, slices.Clip(in.Rest())
}

// intact reports whether the record's checksum holds.
func (r record) intact(key []byte) bool {
	n := len(r) - codec.ChecksumSize
	if n < 0 {
		return false
	}
	sum := crc32.Checksum(key, codec.Castagnoli)
	sum = crc32.Update(sum, codec.Castagnoli, r[:n])
	return sum == binary.BigEndian.Uint32(r[n:])
}

// successor returns the header of the version that follows h at rev. At each
// level it points to h if rev is in a later range, and else to where h points.
func (h header) successor(rev Revision) header {
	next := header{rev: rev, shortcuts: h.shortcuts}
	for i := range next.shortcuts {
		shift := shortcutShift * (i + 1)
		if h.rev>>shift != rev>>shift {
			next.shortcuts[i] = h.rev
		}
	}
	return next
}

// oldestAfter returns the oldest of h's shortcuts that is later than rev, or
// h's own revision if there is none.
func (h header) oldestAfter(rev Revision) Revision {
	for i := shortcutLevels - 1; i >= 0; i-- {
		if h.shortcuts[i] > rev {
			return h.shortcuts[i]
		}
	}
	return h.rev
}

// newRecord copies the key and builds its record, in one allocation for both.
// The value is the concatenation of its parts.
func newRecord(key []byte, h header, value ...[]byte) (string, record) {
	var scratch [(shortcutLevels + 1) * binary.MaxVarintLen64]byte
	head := binary.AppendUvarint(scratch[:0], uint64(h.rev))
	for _, shortcut := range h.shortcuts {
		distance := Revision(0)
		if shortcut != 0 {
			distance = h.rev - shortcut
		}
		head = binary.AppendUvarint(head, uint64(distance))
	}
	size := len(key) + len(head) + codec.ChecksumSize
	for _, part := range value {
		size += len(part)
	}
	buf := make([]byte, 0, size)
	buf = append(buf, key...)
	buf = append(buf, head...)
	for _, part := range value {
		buf = append(buf, part...)
	}
	buf = codec.Seal(buf, 0)
	return asString(buf[:len(key)]), buf[len(key):]
}

// asString and asBytes convert without copying, because a layer's trees take
// strings and bbolt takes bytes. The bytes must not change while the string is in use.
func asString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
func asBytes(s string) []byte  { return unsafe.Slice(unsafe.StringData(s), len(s)) }
