package txn

import "sync"

// serialQueue runs functions one at a time, in order, on a goroutine that exists only
// while there are any. Each stands for an outstanding request or a closing
// handle, which is what bounds the queue.
type serialQueue struct {
	mu     sync.Mutex
	funcs  []func()
	active bool
}

func (q *serialQueue) run(s *Session, f func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.funcs = append(q.funcs, f)
	if !q.active {
		q.active = true
		s.spawn(q.drain)
	}
}

func (q *serialQueue) idle() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return !q.active
}

func (q *serialQueue) drain() {
	for {
		q.mu.Lock()
		batch := q.funcs
		q.funcs = nil
		q.active = len(batch) > 0
		q.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for i, f := range batch {
			batch[i] = nil
			f()
		}
	}
}
