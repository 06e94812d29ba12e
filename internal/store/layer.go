package store

import "github.com/tidwall/btree"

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
	history []block
	bytes   int
}

func (l *layer) set(sp space, key string, rec record) {
	l.bytes += len(key) + len(rec) + entryOverhead
	// The tree keeps the first key that it was given, so a replaced record is not freed.
	l.trees[sp].Set(key, asString(rec))
}

func (l *layer) get(sp space, key []byte) (rec record, found bool) {
	if l == nil {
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
	c := &layer{history: append([]block(nil), l.history...), bytes: l.bytes}
	for sp := range l.trees {
		c.trees[sp] = *l.trees[sp].Copy()
	}
	return c
}
