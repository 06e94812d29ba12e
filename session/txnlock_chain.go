package session

import "iter"

// A chain is a doubly linked list whose links are fields of its elements, so that
// adding and removing allocate nothing. The zero value is empty.
type chain[T any] struct {
	head *link[T] // its prev is the tail
	len  int
}

// A link is an element's place in at most one chain at a time.
type link[T any] struct {
	prev, next *link[T] // prev is nil outside a chain, and next also at the tail
	element    *T
}

func (k *link[T]) isLinked() bool { return k.prev != nil }

// push adds element at the tail, by its link k.
func (c *chain[T]) push(k *link[T], element *T) {
	k.element = element
	c.len++
	if c.head == nil {
		k.prev = k
		c.head = k
		return
	}
	k.prev = c.head.prev
	k.prev.next = k
	c.head.prev = k
}

// remove takes out k, which must be in c.
func (c *chain[T]) remove(k *link[T]) {
	if k.next != nil {
		k.next.prev = k.prev
	} else {
		c.head.prev = k.prev
	}
	if k == c.head {
		c.head = k.next
	} else {
		k.prev.next = k.next
	}
	*k = link[T]{}
	c.len--
}

// first returns the element at the head of a chain that is not empty.
func (c *chain[T]) first() *T { return c.head.element }

// all yields the elements in order. The caller may remove the one that it is given.
func (c *chain[T]) all() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for k := c.head; k != nil; {
			next := k.next
			if !yield(k.element) {
				return
			}
			k = next
		}
	}
}
