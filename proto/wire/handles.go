package wire

import (
	"maps"
	"math"
	"slices"
	"sync"

	"kvd/internal/kverr"
)

// handleCost stands for a handle's table entry and what it names, in bytes.
const handleCost = 192

// Handles numbers things that a connection owns, such as snapshots. Ids count up
// from 1, fit in an int32 and are never reused. It is safe for concurrent use.
type Handles[T any] struct {
	conn    *Conn
	release func(T)

	mu    sync.Mutex
	last  int64
	items map[int64]T // nil once the connection has closed
}

// NewHandles returns an empty table. It calls release for each item that is
// removed, refused, or left when c closes.
func NewHandles[T any](c *Conn, release func(T)) *Handles[T] {
	h := &Handles[T]{conn: c, release: release, items: map[int64]T{}}
	c.OnClose(func() {
		h.mu.Lock()
		left := h.items
		h.items = nil
		h.mu.Unlock()
		for _, item := range left {
			release(item)
		}
	})
	return h
}

// Add takes over item and returns its id, or an ErrTooLarge.
func (h *Handles[T]) Add(item T) (int64, error) {
	id, err := h.add(item)
	if err != nil {
		h.release(item)
	}
	return id, err
}

func (h *Handles[T]) add(item T) (int64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.items == nil {
		return 0, h.conn.ctx.Err()
	}
	limit := h.conn.Limits().Handles
	err := kverr.CheckSize("the number of open snapshots or handles", len(h.items)+1, limit)
	if err != nil {
		return 0, err
	}
	err = kverr.CheckSize("the number of ids used on this connection", int(h.last)+1, math.MaxInt32)
	if err != nil {
		return 0, err
	}
	if err := h.conn.Hold(handleCost); err != nil {
		return 0, err
	}
	h.last++
	h.items[h.last] = item
	return h.last, nil
}

// Get returns the item with that id.
func (h *Handles[T]) Get(id int64) (item T, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	item, ok = h.items[id]
	return item, ok
}

// All returns the items, in no order.
func (h *Handles[T]) All() []T {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.items))
}

// Remove releases the item with that id and reports whether there was one.
func (h *Handles[T]) Remove(id int64) bool {
	h.mu.Lock()
	item, ok := h.items[id]
	delete(h.items, id)
	h.mu.Unlock()
	if ok {
		h.conn.Unhold(handleCost)
		h.release(item)
	}
	return ok
}
