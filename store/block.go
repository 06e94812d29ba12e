package store

import (
	"encoding/binary"
	"fmt"
	"slices"

	"kvd/internal/codec"
)

// blockBytes is how much history is packed under one bbolt key.
const blockBytes = 16 << 10

// An undo is the history's entry for one change: its key, and the version that
// it replaced. A change with an empty key only took a revision.
type undo struct {
	key     []byte
	deleted bool // the change was a deletion
	before  version
}

// The flags of an encoded undo.
const (
	undoDeleted = 1 << iota
	undoWasLive
)

// A block holds the undos of consecutive revisions. Each is encoded as
//
//	length, flags(1), key length, key, replaced record, checksum(4)
type block struct {
	first, last Revision
	bytesAfter  int64 // Position.historyBytes after the block's last change
	data        []byte
}

// key returns the block's key in the history bucket. It starts with the last
// revision, so that a seek for any revision finds the block that holds it.
func (b block) key() []byte {
	key := revisionKey(b.last)
	key = binary.BigEndian.AppendUint64(key, uint64(b.first))
	return binary.BigEndian.AppendUint64(key, uint64(b.bytesAfter))
}

// revisionKey returns the key to seek for the block that holds rev.
func revisionKey(rev Revision) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 0, 24), uint64(rev))
}

func parseBlock(key, data []byte) block {
	return block{
		last:       Revision(binary.BigEndian.Uint64(key)),
		first:      Revision(binary.BigEndian.Uint64(key[8:])),
		bytesAfter: int64(binary.BigEndian.Uint64(key[16:])),
		data:       data,
	}
}

// appendHistory records u at rev. It is given Position.historyBytes, and returns the new value.
func (l *layer) appendHistory(rev Revision, historyBytes int64, u undo) int64 {
	var flags byte
	if u.deleted {
		flags |= undoDeleted
	}
	if u.before.live {
		flags |= undoWasLive
	}
	length := 1 + uvarintSize(len(u.key)) + len(u.key) + len(u.before.rec) + codec.ChecksumSize
	size := uvarintSize(length) + length

	b := l.blockWithRoom(rev, size)
	data := binary.AppendUvarint(b.data, uint64(length))
	start := len(data)
	data = append(data, flags)
	data = codec.AppendBytes(data, u.key)
	data = append(data, u.before.rec...)
	b.data = codec.Seal(data, start)
	b.last = rev
	b.bytesAfter = historyBytes + int64(size)
	l.bytes += size
	return b.bytesAfter
}

func uvarintSize(n int) int {
	var scratch [binary.MaxVarintLen64]byte
	return binary.PutUvarint(scratch[:], uint64(n))
}

// blockWithRoom returns the layer's open block, after starting a new one at rev
// if there was no room for size more bytes.
func (l *layer) blockWithRoom(rev Revision, size int) *block {
	open := &l.openBlock
	if cap(open.data)-len(open.data) >= size {
		return open
	}
	if open.data != nil {
		l.fullBlocks = append(l.fullBlocks, *open)
	}
	*open = block{first: rev, data: make([]byte, 0, max(size, blockBytes))}
	return open
}

// blocks returns the layer's history, oldest first.
func (l *layer) blocks() []block {
	if l.openBlock.data == nil {
		return nil
	}
	return append(slices.Clip(l.fullBlocks), l.openBlock)
}

// each yields the block's undos, starting at the revision from. It returns
// false as soon as yield does. It panics at damage.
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
		if !yield(rev, decodeUndo(body)) {
			return false
		}
	}
	return true
}

func decodeUndo(body []byte) undo {
	in := codec.NewReader(body)
	flags := in.Byte()
	u := undo{key: in.Bytes(), deleted: flags&undoDeleted != 0}
	if rec := in.Rest(); len(rec) > 0 {
		u.before = version{rec: rec, live: flags&undoWasLive != 0}
	}
	return u
}
