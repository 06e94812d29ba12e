// Package sorted has a map that keeps its keys in order.
//
// It is a B-tree behind an interface. A struct field of the tree's own generic type
// would make the compiler build all of the tree's methods again in every package that
// can reach the struct, which costs seconds for each of them.
package sorted

import (
	"cmp"

	"github.com/tidwall/btree"
)

// A Map is not safe for concurrent use, except by readers alone.
type Map[K cmp.Ordered, V any] interface {
	Len() int
	Get(key K) (value V, found bool)
	Set(key K, value V) (old V, replaced bool)
	Delete(key K) (old V, deleted bool)

	Min() (key K, value V, found bool)
	Max() (key K, value V, found bool)
	// Floor returns the last entry at or before key, and Ceiling the first at or after it.
	Floor(key K) (floor K, value V, found bool)
	Ceiling(key K) (ceiling K, value V, found bool)

	// Scan yields every entry in order. Ascend and Descend start at a key, which they include.
	Scan(yield func(K, V) bool)
	Ascend(from K, yield func(K, V) bool)
	Descend(from K, yield func(K, V) bool)
	// Iter returns an iterator that has no position yet.
	Iter() Iter[K, V]

	// Clone takes constant time, as the two maps share their nodes until one changes.
	// It counts as a write to the map.
	Clone() Map[K, V]
}

// An Iter is a position in a Map. Each move reports whether it found an entry.
type Iter[K cmp.Ordered, V any] interface {
	First() bool
	Last() bool
	// Seek moves to the first entry at or after key.
	Seek(key K) bool
	Next() bool
	Prev() bool

	Key() K
	Value() V
}

// NewMap returns an empty map. It must not be inlined, which would show the
// tree's type to the importers of its caller.
//
//go:noinline
func NewMap[K cmp.Ordered, V any]() Map[K, V] { return &tree[K, V]{} }

type tree[K cmp.Ordered, V any] struct{ btree.Map[K, V] }

func (t *tree[K, V]) Floor(key K) (floor K, value V, found bool) {
	t.Descend(key, func(k K, v V) bool {
		floor = k
		value = v
		found = true
		return false
	})
	return floor, value, found
}

func (t *tree[K, V]) Ceiling(key K) (ceiling K, value V, found bool) {
	t.Ascend(key, func(k K, v V) bool {
		ceiling = k
		value = v
		found = true
		return false
	})
	return ceiling, value, found
}

func (t *tree[K, V]) Iter() Iter[K, V] {
	iter := t.Map.Iter()
	return &iter
}

func (t *tree[K, V]) Clone() Map[K, V] { return &tree[K, V]{*t.Copy()} }
