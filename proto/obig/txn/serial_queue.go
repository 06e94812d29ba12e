package txn

import "sync"

// strand runs functions one at a time, in order, on a goroutine that exists only
// while there are any. Each stands for an outstanding request or a closing
// handle, which is what bounds the queue.
type strand struct {
	mu     sync.Mutex
	queue  []func()
	active bool
}

func (st *strand) run(s *Session, f func()) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.queue = append(st.queue, f)
	if !st.active {
		st.active = true
		s.spawn(st.drain)
	}
}

func (st *strand) idle() bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return !st.active
}

func (st *strand) drain() {
	for {
		st.mu.Lock()
		batch := st.queue
		st.queue, st.active = nil, len(batch) > 0
		st.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for i, f := range batch {
			batch[i] = nil
			f()
		}
	}
}
