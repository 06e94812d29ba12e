package store

import (
	"encoding/binary"
	"fmt"
	"sort"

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

// A version is a record and whether it is a value, as opposed to a deletion.
// Its record is nil if the store remembers nothing of the key.
type version struct {
	rec  record
	live bool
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

func (l *layer) blockAt(rev Revision) (block, bool) {
	if l == nil || len(l.history) == 0 || rev < l.history[0].first {
		return block{}, false
	}
	i := sort.Search(len(l.history), func(i int) bool { return l.history[i].last >= rev })
	return l.history[i], true
}

// blockAt returns the block that holds rev, which must be retained.
func (v *View) blockAt(rev Revision) block {
	if b, ok := v.store.active.blockAt(rev); ok {
		return b
	}
	if b, ok := v.store.frozen.blockAt(rev); ok {
		return b
	}
	if v.block.first <= rev && rev <= v.block.last {
		return v.block
	}
	if v.history == nil {
		v.history = v.begin().Bucket(historyBucket).Cursor()
	}
	key, data := v.history.Seek(revisionKey(rev))
	if key == nil || parseBlock(key, data).first > rev {
		panic(fmt.Sprintf("the history lacks revision %d", rev))
	}
	v.block = parseBlock(key, data)
	return v.block
}

// rewind walks from a key's newest version back to the one it had at rev.
func (v *View) rewind(ver version, rev Revision) version {
	if ver.rec == nil || ver.rec.rev() <= rev {
		return ver
	}
	defer v.store.guard()
	for ver.rec != nil && ver.rec.rev() > rev {
		h, _ := ver.rec.split()
		step := h.oldestAfter(rev)
		v.blockAt(step).each(step, func(_ Revision, u undo) bool {
			ver = u.before
			return false
		})
	}
	return ver
}

// undos yields the changes from a retained revision up to the view's. As a
// panic here is reported as damage, yield must be the store's own code.
func (v *View) undos(from Revision, yield func(Revision, undo) bool) {
	defer v.store.guard()
	for from <= v.pos.Rev {
		b := v.blockAt(from)
		if !b.each(from, func(rev Revision, u undo) bool { return rev <= v.pos.Rev && yield(rev, u) }) {
			return
		}
		from = b.last + 1
	}
}

// HorizonKeeping returns the horizon that keeps the given number of revisions,
// or fewer if their history passes maxBytes.
func (v *View) HorizonKeeping(revisions, maxBytes int64) Revision {
	defer v.store.guard()
	oldest := max(v.pos.Horizon, v.pos.Rev-Revision(revisions))
	return oldest + Revision(sort.Search(int(v.pos.Rev-oldest), func(i int) bool {
		return v.pos.historyBytes-v.blockAt(oldest+Revision(i)+1).end <= maxBytes
	}))
}
