package store

import (
	"encoding/binary"
	"hash/crc32"
	"unsafe"

	"kvd/internal/codec"
)

// A record is one version of a key: its revision, its shortcuts as distances
// from it, the value, and a checksum over the key and all of these.
//
// Shortcut i is the key's newest version in an earlier block of 8^(i+1)
// revisions, so a read finds any old version in a few dozen steps.
type record []byte

const (
	shortcutLevels = 6
	shortcutShift  = 3
)

type header struct {
	rev       Revision
	shortcuts [shortcutLevels]Revision // 0 where there is none
}

func (r record) rev() Revision {
	rev, _ := binary.Uvarint(r)
	return Revision(rev)
}

func (r record) split() (h header, value []byte) {
	in := codec.NewReader(r[:len(r)-codec.ChecksumSize])
	h.rev = Revision(in.Uint())
	for i := range h.shortcuts {
		if distance := Revision(in.Uint()); distance != 0 {
			h.shortcuts[i] = h.rev - distance
		}
	}
	value = in.Rest()
	return h, value[:len(value):len(value)]
}

func (r record) intact(key []byte) bool {
	n := len(r) - codec.ChecksumSize
	if n < 0 {
		return false
	}
	sum := crc32.Update(crc32.Checksum(key, codec.Castagnoli), codec.Castagnoli, r[:n])
	return sum == binary.BigEndian.Uint32(r[n:])
}

// successor returns the header of the version that follows h at rev.
func (h header) successor(rev Revision) header {
	next := header{rev: rev, shortcuts: h.shortcuts}
	for i := range next.shortcuts {
		if shift := shortcutShift * (i + 1); h.rev>>shift != rev>>shift {
			next.shortcuts[i] = h.rev
		}
	}
	return next
}

// oldestAfter returns the oldest version known to h that is later than rev.
func (h header) oldestAfter(rev Revision) Revision {
	for i := shortcutLevels - 1; i >= 0; i-- {
		if h.shortcuts[i] > rev {
			return h.shortcuts[i]
		}
	}
	return h.rev
}

// newRecord copies the key and builds its record in one allocation. The value
// is the concatenation of its parts.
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
	buf := append(append(make([]byte, 0, size), key...), head...)
	for _, part := range value {
		buf = append(buf, part...)
	}
	buf = codec.Seal(buf, 0)
	return asString(buf[:len(key)]), buf[len(key):]
}

// asString and asBytes share memory, which neither side may change while the
// other is in use. The layer's trees want strings and bbolt wants bytes.
func asString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
func asBytes(s string) []byte  { return unsafe.Slice(unsafe.StringData(s), len(s)) }
