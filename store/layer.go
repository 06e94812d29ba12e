package store

import (
	"hash/maphash"

	"kvd/internal/sorted"
)

// A space is one ordered map of the store, with a bbolt bucket of its own.
type space int

const (
	live        space = iota // the newest version of each key that has a value
	dead                     // the deletion of each other key, while the history holds it
	unversioned              // entries that take no revision and have no history
	spaceCount
)

// entryOverhead approximates what a tree spends on an entry beside its bytes.
const entryOverhead = 64

// A layer holds, in memory, changes that are not yet in the file.
type layer struct {
	trees  [spaceCount]sorted.Map[string, string] // the records that were written
	gaps   [spaceCount]*rangeMap[struct{}]        // the deletions; see gap
	filter *keyFilter                             // of the keys in both; without it, any may be there

	// The history is the full blocks, which never change, and then the open one.
	fullBlocks []block
	openBlock  block

	bytes int // an estimate of the memory in use, which never falls
	// partBytes is the share of the overlays' parts in bytes.
	partBytes int
}

func newLayer() *layer {
	l := &layer{}
	for sp := range spaceCount {
		l.trees[sp] = sorted.NewMap[string, string]()
		l.gaps[sp] = newRangeMap[struct{}]()
	}
	return l
}

// A keyFilter is a Bloom filter over the keys of a layer. Most lookups are of
// keys that the layer lacks, and the filter saves them a descent of the tree,
// in which every comparison misses the cache.
type keyFilter [1 << 15]uint64

var filterSeed = maphash.MakeSeed()

// locate returns the word of the filter, and the three bits in it, that stand for key.
func (f *keyFilter) locate(key string) (word *uint64, bits uint64) {
	h := maphash.String(filterSeed, key)
	bits = (1 << (h >> 58)) | (1 << ((h >> 52) & 63)) | (1 << ((h >> 46) & 63))
	return &f[h%uint64(len(f))], bits
}

func (f *keyFilter) add(key string) {
	word, bits := f.locate(key)
	*word |= bits
}

func (f *keyFilter) mayHave(key string) bool {
	word, bits := f.locate(key)
	return *word&bits == bits
}

func (l *layer) addToFilter(key string) {
	if l.filter == nil {
		l.filter = new(keyFilter)
	}
	l.filter.add(key)
}

// set stores rec under key, and keeps the memory of both.
func (l *layer) set(sp space, key string, rec record) {
	l.addToFilter(key)
	// Nothing is subtracted for a record that this one replaces. The tree keeps
	// the first key that it was given, and a key shares its allocation with its
	// record, so the old record may well stay in memory.
	l.bytes += len(key) + len(rec) + entryOverhead
	l.trees[sp].Set(key, asString(rec))
}

// get looks key up in a layer, which may be nil. For a key in a gap it returns nil and true.
func (l *layer) get(sp space, key []byte) (rec record, found bool) {
	if l == nil || (l.filter != nil && !l.filter.mayHave(asString(key))) {
		return nil, false
	}
	if text, ok := l.trees[sp].Get(asString(key)); ok {
		return asBytes(text), true
	}
	_, hidden := l.gapAt(sp, key)
	return nil, hidden
}

// clone returns, in constant time, a layer that later changes to l leave alone. Only
// one of the two may be changed afterwards. They share the filter, in which extra
// bits only cost a lookup.
func (l *layer) clone() *layer {
	c := &layer{filter: l.filter, fullBlocks: l.fullBlocks, openBlock: l.openBlock, bytes: l.bytes}
	c.partBytes = l.partBytes
	for sp := range l.trees {
		c.trees[sp] = l.trees[sp].Clone()
		c.gaps[sp] = l.gaps[sp].clone()
	}
	return c
}
