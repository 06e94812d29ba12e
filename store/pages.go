package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"slices"
)

// This file reads bbolt's pages without bbolt, in order to check them. bbolt
// trusts its pages and reads them through a memory map, so damage can make it
// skip keys, loop, or fault on a goroutine where no recover helps. Everything
// here reports damage, and a failed read, by an ordinary panic.

// The layout of a bbolt file. Its integers are in the machine's byte order.
const (
	pageHeaderSize   = 16 // id(8), flags(2), count of elements(2), overflow pages(4)
	elementSize      = 16
	bucketHeaderSize = 16 // root page(8), sequence(8)
	metaSize         = 64

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freeListPage = 0x10

	bucketElement = 0x01 // the flag of a leaf's element whose value is a bucket

	boltMagic   = 0xED0CDAED
	boltVersion = 2
	metaPages   = 2
	noFreeList  = math.MaxUint64

	minPageSize = 1 << 10
	maxPageSize = 64 << 10
	// maxDepth is far beyond any real tree. It ends a walk through a cycle of pages.
	maxDepth = 64
)

var native = binary.NativeEndian

// A fileMeta is the content of a meta page: one committed state of the file.
type fileMeta struct {
	pageSize int64
	root     uint64 // the page that lists the buckets
	freeList uint64 // a page, or noFreeList
	pages    uint64 // how many the file has
	txID     uint64
}

func (m fileMeta) size() int64 { return int64(m.pages) * m.pageSize }

// encode returns m as the meta page with the given id.
func (m fileMeta) encode(id uint64) []byte {
	page := make([]byte, m.pageSize)
	native.PutUint64(page, id)
	native.PutUint16(page[8:], metaPage)
	body := page[pageHeaderSize:]
	native.PutUint32(body, boltMagic)
	native.PutUint32(body[4:], boltVersion)
	native.PutUint32(body[8:], uint32(m.pageSize))
	native.PutUint64(body[16:], m.root)
	native.PutUint64(body[32:], m.freeList)
	native.PutUint64(body[40:], m.pages)
	native.PutUint64(body[48:], m.txID)
	native.PutUint64(body[56:], metaChecksum(body))
	return page
}

func metaChecksum(body []byte) uint64 {
	digest := fnv.New64a()
	digest.Write(body[:metaSize-8])
	return digest.Sum64()
}

// readNewestMeta checks both meta pages of a closed file, and returns the newer.
func readNewestMeta(file io.ReaderAt) fileMeta {
	first := readMeta(file, 0, 0)
	second := readMeta(file, 1, first.pageSize)
	if second.txID > first.txID {
		return second
	}
	return first
}

func readMeta(file io.ReaderAt, id uint64, offset int64) fileMeta {
	data := make([]byte, pageHeaderSize+metaSize)
	mustRead(file, data, offset)
	m, ok := decodeMeta(data, id)
	if !ok {
		panic(fmt.Sprintf("meta page %d is not valid", id))
	}
	return m
}

// decodeMeta reports false unless p is the start of an intact meta page with that id.
func decodeMeta(p page, id uint64) (fileMeta, bool) {
	if len(p) < pageHeaderSize+metaSize {
		return fileMeta{}, false
	}
	body := p[pageHeaderSize:]
	m := fileMeta{
		pageSize: int64(native.Uint32(body[8:])),
		root:     native.Uint64(body[16:]),
		freeList: native.Uint64(body[32:]),
		pages:    native.Uint64(body[40:]),
		txID:     native.Uint64(body[48:]),
	}
	intact := p.id() == id && p.flags() == metaPage &&
		native.Uint32(body) == boltMagic &&
		native.Uint32(body[4:]) == boltVersion &&
		native.Uint64(body[56:]) == metaChecksum(body)
	plausible := m.pageSize >= minPageSize && m.pageSize <= maxPageSize &&
		m.pages <= math.MaxInt64/maxPageSize
	return m, intact && plausible
}

func mustRead(file io.ReaderAt, into []byte, offset int64) {
	if _, err := file.ReadAt(into, offset); err != nil {
		panic(fmt.Sprintf("cannot read %d bytes at offset %d: %v", len(into), offset, err))
	}
}

// A page is the bytes of a page, with those of its overflow pages.
type page []byte

func (p page) id() uint64    { return native.Uint64(p) }
func (p page) flags() uint16 { return native.Uint16(p[8:]) }
func (p page) count() int    { return int(native.Uint16(p[10:])) }

// span returns how many pages of the file p takes.
func (p page) span() uint64 { return 1 + uint64(native.Uint32(p[12:])) }

// An element locates a key in its page. A leaf's has a value, and a branch's a child.
type element struct {
	keyStart, valueStart, end int64
	flags                     uint32
	child                     uint64
}

func (p page) element(i int) element {
	offset := pageHeaderSize + i*elementSize
	field := func(n int) int64 { return int64(native.Uint32(p[offset+4*n:])) }
	var e element
	if p.flags() == branchPage {
		e.keyStart = int64(offset) + field(0)
		e.valueStart = e.keyStart + field(1)
		e.end = e.valueStart
		e.child = native.Uint64(p[offset+8:])
		return e
	}
	e.flags = uint32(field(0))
	e.keyStart = int64(offset) + field(1)
	e.valueStart = e.keyStart + field(2)
	e.end = e.valueStart + field(3)
	return e
}

func (p page) key(e element) []byte   { return p[e.keyStart:e.valueStart] }
func (p page) value(e element) []byte { return p[e.valueStart:e.end] }

// tableEnd returns the offset at which the page's elements end, and its keys begin.
func (p page) tableEnd() int64 { return int64(pageHeaderSize + p.count()*elementSize) }

// usedBytes checks that the keys and values follow the elements without a gap,
// as bbolt writes them, and returns where they end. It reads only the elements.
func (p page) usedBytes() int64 {
	if p.flags() != branchPage && p.flags() != leafPage {
		panic(fmt.Sprintf("page %d is neither a branch nor a leaf", p.id()))
	}
	end := p.tableEnd()
	for i := range p.count() {
		e := p.element(i)
		if e.keyStart != end {
			panic(fmt.Sprintf("element %d of page %d is out of place", i, p.id()))
		}
		end = e.end
	}
	return end
}

// A pageReader reads the pages of one committed state of a file.
type pageReader struct {
	path string
	file io.ReaderAt
	fileMeta
	// onRead is told of each page that was read whole.
	onRead func(page)
}

// readFirst reads a page without its overflow pages, into buf if that is large enough.
func (r *pageReader) readFirst(id uint64, buf page) page {
	if id < metaPages || id >= r.pages {
		panic(fmt.Sprintf("a reference to page %d, in a file of %d pages", id, r.pages))
	}
	p := r.extend(id, buf[:0], r.pageSize)
	if p.id() != id || p.span() > r.pages-id {
		panic(fmt.Sprintf("page %d has a bad header", id))
	}
	return p
}

// extend reads more of a page, until p has at least size bytes.
func (r *pageReader) extend(id uint64, p page, size int64) page {
	have := int64(len(p))
	if size <= have {
		return p
	}
	p = slices.Grow(p, int(size-have))[:size]
	mustRead(r.file, p[have:], int64(id)*r.pageSize+have)
	return p
}

// readNode reads a branch or a leaf. The header and the elements must agree on
// its size before it is read, so that one bad number cannot exhaust the memory.
func (r *pageReader) readNode(id uint64, buf page) page {
	p := r.readFirst(id, buf)
	p = r.extend(id, p, p.tableEnd())
	size := int64(p.span()) * r.pageSize
	used := p.usedBytes()
	if used > size || used < size-r.pageSize {
		panic(fmt.Sprintf("page %d holds %d bytes in %d", id, used, size))
	}
	p = r.extend(id, p, size)
	r.onRead(p)
	return p
}

// readFreeList returns the pages that the saved free list names, if there is one.
func (r *pageReader) readFreeList() []uint64 {
	if r.freeList == noFreeList {
		return nil
	}
	p := r.readFirst(r.freeList, nil)
	start := uint64(pageHeaderSize)
	count := uint64(p.count())
	if count == math.MaxUint16 { // the real count comes first
		count = native.Uint64(p[start:])
		start += 8
	}
	size := int64(p.span()) * r.pageSize
	largest := int64(r.pages)*8 + 2*r.pageSize
	if p.flags() != freeListPage || size > largest || count > (uint64(size)-start)/8 {
		panic("the list of free pages has a bad header")
	}
	p = r.extend(r.freeList, p, size)
	r.onRead(p)
	free := make([]uint64, count)
	for i := range free {
		free[i] = native.Uint64(p[start+8*uint64(i):])
	}
	return free
}

// readBuckets returns the header of each bucket by its name. A small bucket's
// only page follows its header.
func (r *pageReader) readBuckets() map[string][]byte {
	buckets := map[string][]byte{}
	w := treeWalk{reader: r, flags: bucketElement}
	w.visit = func(name, header []byte) bool {
		buckets[string(name)] = bytes.Clone(header)
		return true
	}
	w.walk(r.root, nil, 0)
	return buckets
}

// scan visits a bucket's keys in order, starting at from, and checks the pages
// on its way. It returns false as soon as visit does. The bytes that visit is
// given are valid only during the call.
func (r *pageReader) scan(header, from []byte, visit func(key, value []byte) bool) bool {
	if len(header) < bucketHeaderSize {
		panic("a bucket is missing")
	}
	w := treeWalk{reader: r, from: from, visit: visit}
	root := native.Uint64(header)
	if root != 0 {
		return w.walk(root, nil, 0)
	}
	inline := page(header[bucketHeaderSize:])
	if inline.id() != 0 || inline.flags() != leafPage || inline.usedBytes() != int64(len(inline)) {
		panic("a small bucket has a bad page")
	}
	return w.walkLeaf(inline)
}

// A treeWalk is one pass over the pages of a bucket.
type treeWalk struct {
	reader *pageReader
	from   []byte
	flags  uint32 // that every element of a leaf must have
	visit  func(key, value []byte) bool

	buffers [maxDepth]page // one for each level
	lastKey []byte
}

// walk visits the keys under a page. Unless the page is the root, firstKey is
// the key under which its parent lists it.
func (w *treeWalk) walk(id uint64, firstKey []byte, depth int) bool {
	if depth == maxDepth {
		panic(fmt.Sprintf("page %d is part of a cycle", id))
	}
	p := w.reader.readNode(id, w.buffers[depth])
	w.buffers[depth] = p
	if p.count() == 0 && (depth > 0 || p.flags() == branchPage) {
		panic(fmt.Sprintf("page %d is empty", id))
	}
	if depth > 0 && !bytes.Equal(p.key(p.element(0)), firstKey) {
		panic(fmt.Sprintf("page %d does not begin with the key that its parent gives", id))
	}
	if p.flags() == leafPage {
		return w.walkLeaf(p)
	}
	for i := range p.count() {
		if i+1 < p.count() && bytes.Compare(p.key(p.element(i+1)), w.from) <= 0 {
			continue // all of this child comes before from
		}
		e := p.element(i)
		if !w.walk(e.child, p.key(e), depth+1) {
			return false
		}
	}
	return true
}

func (w *treeWalk) walkLeaf(p page) bool {
	for i := range p.count() {
		e := p.element(i)
		key := p.key(e)
		if e.flags != w.flags || bytes.Compare(key, w.lastKey) <= 0 {
			panic(fmt.Sprintf("element %d of page %d is out of order or has bad flags", i, p.id()))
		}
		w.lastKey = append(w.lastKey[:0], key...)
		if bytes.Compare(key, w.from) < 0 {
			continue
		}
		if !w.visit(key, p.value(e)) {
			return false
		}
	}
	return true
}
