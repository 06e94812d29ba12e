package store

import (
	"bytes"
	"cmp"
	"io"
	"slices"
)

// survives calls read, and reports whether that ended without a panic at damage.
func survives(read func()) (ok bool) {
	defer func() { ok = recover() == nil }()
	read()
	return true
}

// readableMetas returns those of a file's meta pages that are intact, newest first.
func readableMetas(file io.ReaderAt) []fileMeta {
	var metas []fileMeta
	survives(func() { metas = append(metas, readMeta(file, 0, 0)) })
	// The second page is a page into the file, and the first may not say how far that is.
	for offset := int64(minPageSize); offset <= maxPageSize; offset *= 2 {
		found := survives(func() { metas = append(metas, readMeta(file, 1, offset)) })
		if found {
			break
		}
	}
	slices.SortFunc(metas, func(a, b fileMeta) int { return cmp.Compare(b.txID, a.txID) })
	return metas
}

// A tolerantWalk visits the entries of one bucket in order, and steps over damage.
type tolerantWalk struct {
	reader *pageReader
	bucket []byte

	intact     func(key, value []byte) // may keep its arguments
	damaged    func(key []byte)
	unreadable func(KeyRange)

	seen map[uint64]bool // pages, so that a cycle ends
}

// run walks the bucket that has the given header.
func (w *tolerantWalk) run(header []byte) {
	if len(header) < bucketHeaderSize {
		w.unreadable(KeyRange{})
		return
	}
	w.seen = map[uint64]bool{}
	if root := native.Uint64(header); root != 0 {
		w.walk(root, KeyRange{}, nil)
		return
	}
	inline := page(header[bucketHeaderSize:])
	wellFormed := false
	survives(func() {
		wellFormed = inline.flags() == leafPage && inline.usedBytes() == int64(len(inline))
	})
	if !wellFormed {
		w.unreadable(KeyRange{})
		return
	}
	w.walkLeaf(inline)
}

// walk visits what is under a page, to which its parent gives the range keys.
// before is the key of the page's left neighbour, if it has one.
func (w *tolerantWalk) walk(id uint64, keys KeyRange, before []byte) {
	var p page
	readable := survives(func() { p = w.reader.readNode(id, nil) })
	if !readable || w.seen[id] || !w.belongs(p, keys, before) {
		w.unreadable(keys)
		return
	}
	w.seen[id] = true
	if p.flags() == leafPage {
		w.walkLeaf(p)
		return
	}
	for i := range p.count() {
		e := p.element(i)
		child := KeyRange{Low: p.key(e), High: keys.High}
		if i+1 < p.count() {
			child.High = p.key(p.element(i + 1))
		}
		w.walk(e.child, child, before)
		before = child.Low
	}
}

// belongs tells the page that a parent means from one that a damaged reference
// leads to. The right page begins with the key that the parent gives, unless one
// of those two keys is itself damaged.
func (w *tolerantWalk) belongs(p page, keys KeyRange, before []byte) bool {
	isRoot := keys.Low == nil
	if p.count() == 0 {
		return isRoot && p.flags() == leafPage
	}
	first := p.element(0)
	key := p.key(first)
	if isRoot || bytes.Equal(key, keys.Low) {
		return true
	}
	if p.flags() == leafPage && !w.isIntact(key, p.value(first)) {
		return true
	}
	return bytes.Compare(key, before) > 0 && (keys.High == nil || bytes.Compare(key, keys.High) < 0)
}

func (w *tolerantWalk) walkLeaf(p page) {
	for i := range p.count() {
		e := p.element(i)
		if w.isIntact(p.key(e), p.value(e)) {
			w.intact(p.key(e), p.value(e))
		} else {
			w.damaged(p.key(e))
		}
	}
}

func (w *tolerantWalk) isIntact(key, value []byte) bool {
	return survives(func() { checkEntry(w.bucket, key, value) })
}
