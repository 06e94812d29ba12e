package watch

import (
	"kvd/store"
	"kvd/store/tree"
)

// pollEvents bounds the events that one Poll of a current watcher yields.
const pollEvents = 32

// Watcher is one stream of changes.
type Watcher struct {
	hub  *Hub
	glob *tree.Glob
	wake func()

	// Guarded by hub.mu.
	next   store.Revision // nothing before it is owed
	queue  []uint64       // positions in the ring
	behind bool
	awake  bool // its owner is due to Poll
	err    error
}

func (w *Watcher) fallBehind() { w.behind, w.queue = true, nil }

func (w *Watcher) rouse(calls []func()) []func() {
	if w.awake {
		return calls
	}
	w.awake = true
	return append(calls, w.wake)
}

// Poll yields the next few events, perhaps none, stopping after one for which
// yield returns false. yield must not block or use the store, and an event's
// Value is valid only during the call. Only one goroutine may poll.
//
// If more is true no wake will come: Poll again. An error ends the stream:
// ErrCompacted if it fell behind the history, ErrUnavailable if the node has no leader.
func (w *Watcher) Poll(yield func(tree.Event) bool) (more bool, err error) {
	h := w.hub
	var ready [pollEvents]tree.Event
	h.mu.Lock()
	if len(w.queue) > 0 && w.queue[0] < h.ringStart {
		w.fallBehind()
	}
	count := min(len(w.queue), pollEvents)
	for i := range count {
		ready[i] = h.ring[w.queue[i]-h.ringStart]
	}
	next, behind, err := w.next, w.behind, w.err
	h.mu.Unlock()

	delivered := 0
	switch {
	case err != nil:
		return false, err
	case behind:
		if next, err = w.replay(next, yield); err != nil {
			w.Close()
			return false, err
		}
	default:
		for going := true; going && delivered < count; delivered++ {
			going = yield(ready[delivered])
			next = ready[delivered].Rev + 1
		}
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	w.next = max(w.next, next)
	if w.behind {
		w.behind = w.next <= h.rev
	} else if w.err == nil {
		w.queue = w.queue[:copy(w.queue, w.queue[delivered:])]
	}
	w.awake = w.behind || len(w.queue) > 0 || w.err != nil
	return w.awake, nil
}

func (w *Watcher) replay(from store.Revision, yield func(tree.Event) bool) (next store.Revision, err error) {
	err = w.hub.store.View(func(v *store.View) (err error) {
		next, err = v.Replay(from, w.glob.Matcher(), func(c store.Change) bool {
			e := tree.Event{Rev: c.Rev, Deleted: c.Deleted}
			e.Path, _ = tree.PathOf(c.Key)
			if !c.Deleted {
				e.Value = tree.FileOf(store.Item{Value: c.Value}).Value
			}
			return yield(e)
		})
		return err
	})
	return next, err
}

// Delivered returns a revision up to which Poll has yielded every matching change.
func (w *Watcher) Delivered() store.Revision {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	if w.behind || len(w.queue) > 0 || w.err != nil {
		return w.next - 1
	}
	return max(w.next-1, w.hub.rev)
}

// Close ends the stream. It may be called at any time, also from yield; a wake
// that is under way may still arrive.
func (w *Watcher) Close() {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	w.hub.remove(w)
}
