package txn

import "sync"

// serialQueue runs functions one at a time, in order, on a goroutine that exists only
// while there are any. Each stands for an outstanding request or a transaction's one
// abort, which is what bounds the queue.
type serialQueue struct {
	mu     sync.Mutex
	funcs  []func()
	active bool
}

func (q *serialQueue) run(s *Session, f func()) {
	mustDrain := q.push(f)
	if mustDrain {
		s.spawn(q.drain)
	}
}

// push adds f, and reports whether the queue was idle. If so, the caller must see
// to it that drain is called.
func (q *serialQueue) push(f func()) (mustDrain bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.funcs = append(q.funcs, f)
	mustDrain = !q.active
	q.active = true
	return mustDrain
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
