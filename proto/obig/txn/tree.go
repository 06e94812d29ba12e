package txn

import (
	"bytes"
	"math/rand/v2"
)

// nodeCost is the memory that a node of a tree takes, in bytes.
const nodeCost = 64

// A tree is an ordered map whose versions share their nodes. It is a treap: a binary
// search tree that is kept balanced by being a heap of random priorities.
//
// A B-tree would do the same job, but its memory cannot be charged: its nodes have
// spare room, a small change copies kilobytes, and split nodes keep values alive
// that have been overwritten. Here each entry takes one node.
type tree[V any] struct {
	root *node[V]
	len  int
}

type node[V any] struct {
	key         []byte
	value       V
	left, right *node[V]
	priority    uint64
	version     uint64 // that made it, and that alone may change it
}

// A draft is a version of some trees in the making. It changes its own nodes in
// place and copies the others, so that earlier versions never change.
type draft struct {
	version uint64 // greater than that of every node that it starts with
	// kept is the newest version that stays in use beside this one, and copies counts
	// the nodes of that version which were copied.
	kept   uint64
	copies int
}

func (t *tree[V]) get(key []byte) (value V, found bool) {
	n := t.atOrAfter(key)
	if n == nil || !bytes.Equal(n.key, key) {
		return value, false
	}
	return n.value, true
}

// atOrAfter returns the first node whose key is at least key, or nil.
func (t *tree[V]) atOrAfter(key []byte) (found *node[V]) {
	for n := t.root; n != nil; {
		if bytes.Compare(n.key, key) >= 0 {
			found, n = n, n.left
		} else {
			n = n.right
		}
	}
	return found
}

// after returns the first node whose key is above key, or nil.
func (t *tree[V]) after(key []byte) (found *node[V]) {
	for n := t.root; n != nil; {
		if bytes.Compare(n.key, key) > 0 {
			found, n = n, n.left
		} else {
			n = n.right
		}
	}
	return found
}

// before returns the last node whose key is below key, or nil.
func (t *tree[V]) before(key []byte) (found *node[V]) {
	for n := t.root; n != nil; {
		if bytes.Compare(n.key, key) < 0 {
			found, n = n, n.right
		} else {
			n = n.left
		}
	}
	return found
}

// each yields the nodes below n in the order of their keys.
func (n *node[V]) each(yield func(*node[V]) bool) { n.walk(yield) }

// walk is each, and reports whether yield has asked for all the nodes.
func (n *node[V]) walk(yield func(*node[V]) bool) bool {
	for ; n != nil; n = n.right {
		if !n.left.walk(yield) || !yield(n) {
			return false
		}
	}
	return true
}

// own returns n, or a copy that d may change.
func (n *node[V]) own(d *draft) *node[V] {
	if n.version == d.version {
		return n
	}
	if n.version <= d.kept {
		d.copies++
	}
	own := *n
	own.version = d.version
	return &own
}

// set keeps key, and returns the value that it replaces, or the zero value.
func (t *tree[V]) set(d *draft, key []byte, value V) (old V) {
	var insert func(*node[V]) *node[V]
	insert = func(n *node[V]) *node[V] {
		if n == nil {
			t.len++
			return &node[V]{key: key, value: value, priority: rand.Uint64(), version: d.version}
		}
		n = n.own(d)
		switch order := bytes.Compare(key, n.key); {
		case order < 0:
			n.left = insert(n.left)
			if top := n.left; top.priority > n.priority {
				n.left, top.right = top.right, n
				return top
			}
		case order > 0:
			n.right = insert(n.right)
			if top := n.right; top.priority > n.priority {
				n.right, top.left = top.left, n
				return top
			}
		default:
			old = n.value
			n.key = key // the old key may share its memory with the old value
			n.value = value
		}
		return n
	}
	t.root = insert(t.root)
	return old
}

// remove deletes a key that the tree has.
func (t *tree[V]) remove(d *draft, key []byte) {
	t.root = t.root.without(d, key)
	t.len--
}

func (n *node[V]) without(d *draft, key []byte) *node[V] {
	order := bytes.Compare(key, n.key)
	if order == 0 {
		return join(d, n.left, n.right)
	}
	n = n.own(d)
	if order < 0 {
		n.left = n.left.without(d, key)
	} else {
		n.right = n.right.without(d, key)
	}
	return n
}

// join makes one tree of two. Every key of low is below every key of high.
func join[V any](d *draft, low, high *node[V]) *node[V] {
	switch {
	case low == nil:
		return high
	case high == nil:
		return low
	case low.priority > high.priority:
		low = low.own(d)
		low.right = join(d, low.right, high)
		return low
	}
	high = high.own(d)
	high.left = join(d, low, high.left)
	return high
}
