package store

import (
	"hash/maphash"

	"github.com/tidwall/btree"
)

// A space is one ordered map of the store, with a bbolt bucket of its own.
type space int

const (
	live space = iota
	dead
	side // unversioned entries, which take no revision
	spaces
)

// entryOverhead approximates what a tree spends on an entry beside its bytes.
const entryOverhead = 64

// A layer holds the changes that bbolt lacks. An empty record hides a key that
// is present below.
type layer struct {
	trees   [spaces]btree.Map[string, string]
	filter  *keyFilter // nil while nothing was set
	history []block
	bytes   int
}

// A keyFilter is a Bloom filter. It spares most lookups of a key that the layer
// lacks a descent of the tree, where every comparison misses the cache.
type keyFilter [1 << 15]uint64

var filterSeed = maphash.MakeSeed()

func (f *keyFilter) place(key string) (word *uint64, bits uint64) {
	h := maphash.String(filterSeed, key)
	return &f[h%uint64(len(f))], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63)
}

func (l *layer) set(sp space, key string, rec record) {
	if l.filter == nil {
		l.filter = new(keyFilter)
	}
	word, bits := l.filter.place(key)
	*word |= bits
	l.bytes += len(key) + len(rec) + entryOverhead
	// The tree keeps the first key that it was given, so a replaced record is not freed.
	l.trees[sp].Set(key, asString(rec))
}

func (l *layer) get(sp space, key []byte) (rec record, found bool) {
	if l == nil || l.filter == nil {
		return nil, false
	}
	if word, bits := l.filter.place(asString(key)); *word&bits != bits {
		return nil, false
	}
	text, found := l.trees[sp].Get(asString(key))
	if text == "" {
		return nil, found
	}
	return asBytes(text), true
}

// clone returns a layer that later changes to l leave alone.
func (l *layer) clone() *layer {
	c := &layer{filter: l.filter, history: append([]block(nil), l.history...), bytes: l.bytes}
	for sp := range l.trees {
		c.trees[sp] = *l.trees[sp].Copy()
	}
	return c
}
