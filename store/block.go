package store

import (
	"encoding/binary"
	"fmt"

	"kvd/internal/codec"
)

// blockBytes is how much history is packed under one bbolt key.
const blockBytes = 16 << 10

// A block holds the changes of consecutive revisions, each behind its length.
type block struct {
	first, last Revision
	end         int64 // Position.historyBytes after its last change
	data        []byte
}

// key starts with the last revision, so that a seek finds the block that holds one.
func (b block) key() []byte {
	key := revisionKey(b.last)
	key = binary.BigEndian.AppendUint64(key, uint64(b.first))
	return binary.BigEndian.AppendUint64(key, uint64(b.end))
}

func revisionKey(rev Revision) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 0, 24), uint64(rev))
}

func parseBlock(key, data []byte) block {
	return block{
		last:  Revision(binary.BigEndian.Uint64(key)),
		first: Revision(binary.BigEndian.Uint64(key[8:])),
		end:   int64(binary.BigEndian.Uint64(key[16:])),
		data:  data,
	}
}

// An undo is one change: its key, and the version that it replaced. A change
// with an empty key only took a revision.
type undo struct {
	key     []byte
	deleted bool
	before  version
}

const (
	undoDeleted = 1 << iota
	undoWasLive
)

// appendHistory records u at rev and returns the new total of history bytes.
func (l *layer) appendHistory(rev Revision, total int64, u undo) int64 {
	var flags byte
	if u.deleted {
		flags |= undoDeleted
	}
	if u.before.live {
		flags |= undoWasLive
	}
	var scratch [binary.MaxVarintLen64]byte
	size := 1 + binary.PutUvarint(scratch[:], uint64(len(u.key))) + len(u.key) + len(u.before.rec) + codec.ChecksumSize
	room := binary.PutUvarint(scratch[:], uint64(size)) + size

	n := len(l.history)
	if n == 0 || cap(l.history[n-1].data)-len(l.history[n-1].data) < room {
		l.history = append(l.history, block{first: rev, data: make([]byte, 0, max(room, blockBytes))})
		n++
	}
	b := &l.history[n-1]
	data := binary.AppendUvarint(b.data, uint64(size))
	start := len(data)
	data = append(codec.AppendBytes(append(data, flags), u.key), u.before.rec...)
	b.data, b.last, b.end = codec.Seal(data, start), rev, total+int64(room)
	l.bytes += room
	return b.end
}

// each yields the block's changes from rev on, until yield returns false. It
// panics at damage.
func (b block) each(from Revision, yield func(Revision, undo) bool) bool {
	in := codec.NewReader(b.data)
	for rev := b.first; rev <= b.last; rev++ {
		sealed := in.Bytes()
		if rev < from {
			continue
		}
		body, ok := codec.Unseal(sealed)
		if !ok {
			panic(fmt.Sprintf("bad checksum in the history at revision %d", rev))
		}
		fields := codec.NewReader(body)
		flags := fields.Byte()
		u := undo{key: fields.Bytes(), deleted: flags&undoDeleted != 0}
		if rec := fields.Rest(); len(rec) > 0 {
			u.before = version{rec, flags&undoWasLive != 0}
		}
		if !yield(rev, u) {
			return false
		}
	}
	return true
}
