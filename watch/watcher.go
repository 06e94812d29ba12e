package watch

import (
	"slices"

	"kvd/store"
	"kvd/store/tree"
)

// pollEvents bounds the events that one Poll of a current watcher yields.
const pollEvents = 32

// Watcher is one stream of changes.
//
// It gets its events from the hub's ring while it is current, and from the
// store's history while it is behind. One number, next, joins the two without a
// gap or a repeat: every matching change before that revision has been
// delivered, and none from it on.
//
// To fall behind, the watcher just drops its queue, since the history holds all
// of those events, from next on. To catch up, each Poll replays some history and
// raises next, and the watcher is current again once next is past the hub's
// revision. Poll tests that under the hub's lock, so the very next Publish is
// routed to it. The store is written before the hub is told, so the replay may
// have delivered changes that are yet to be published. The hub skips those,
// because they are before next.
//
// The hub also raises next over revisions that did not match. Otherwise a watcher
// of a quiet path could fall behind to a revision that has long left the
// history, and fail although it has missed nothing.
type Watcher struct {
	hub  *Hub
	glob *tree.Glob
	wake func()

	// These are guarded by hub.mu.
	next    store.Revision
	queue   []uint64 // positions in the ring; empty while behind
	behind  bool
	pollDue bool  // the owner will call Poll without another wake
	err     error // set by Hub.Fail
}

func (w *Watcher) fallBehind() {
	w.behind = true
	w.queue = nil
}

// requestPoll arranges to wake the watcher's owner, unless it is due to poll anyway.
func (w *Watcher) requestPoll(due *callbacks) {
	if !w.pollDue {
		w.pollDue = true
		due.add(w.wake)
	}
}

// Poll yields the next few events, perhaps none, stopping after one for which
// yield returns false. yield must not block or use the store, and an event's
// Value is valid only during the call. Only one goroutine may poll.
//
// If more is true, no wake will come, and the caller must Poll again. An error
// ends the stream: ErrCompacted if the watcher fell behind the history, or what
// was given to Hub.Fail, such as ErrUnavailable when the node has no leader.
func (w *Watcher) Poll(yield func(tree.Event) bool) (more bool, err error) {
	var buf [pollEvents]tree.Event
	w.hub.mu.Lock()
	ready := w.peek(buf[:0])
	next := w.next
	behind := w.behind
	err = w.err
	w.hub.mu.Unlock()
	if err != nil {
		return false, err
	}

	if behind {
		next, err = w.replay(next, yield)
		if err != nil {
			w.Close()
			return false, err
		}
		return w.finishPoll(next, 0), nil
	}

	delivered := 0
	for _, e := range ready {
		delivered++
		next = e.Rev + 1
		if !yield(e) {
			break
		}
	}
	return w.finishPoll(next, delivered), nil
}

// peek appends the first events of the queue to buf, up to pollEvents. If the
// ring has dropped any, the watcher falls behind instead. The caller holds hub.mu.
func (w *Watcher) peek(buf []tree.Event) []tree.Event {
	ring := &w.hub.ring
	if len(w.queue) > 0 && w.queue[0] < ring.start {
		w.fallBehind()
	}
	for _, position := range w.queue[:min(len(w.queue), pollEvents)] {
		buf = append(buf, ring.at(position))
	}
	return buf
}

// finishPoll records that all changes before next were delivered, of which the
// given number came from the queue. It reports whether Poll has more to do. The
// hub was unlocked during the delivery, so the watcher may have fallen behind
// or failed meanwhile.
func (w *Watcher) finishPoll(next store.Revision, fromQueue int) (more bool) {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	w.next = max(w.next, next)
	if w.behind {
		w.behind = w.next <= w.hub.rev
	} else if w.err == nil {
		w.queue = slices.Delete(w.queue, 0, fromQueue)
	}
	w.pollDue = w.hasPending()
	return w.pollDue
}

// hasPending reports whether Poll has events or an error to deliver. The caller holds hub.mu.
func (w *Watcher) hasPending() bool { return w.behind || len(w.queue) > 0 || w.err != nil }

// replay yields some matching changes from the history, and returns the
// revision at which to continue.
func (w *Watcher) replay(from store.Revision, yield func(tree.Event) bool) (store.Revision, error) {
	var next store.Revision
	err := w.hub.store.View(func(v *store.View) (err error) {
		next, err = v.Replay(from, w.glob.Matcher(), func(c store.Change) bool {
			return yield(eventOf(c))
		})
		return err
	})
	return next, err
}

// eventOf decodes a change to a file's key.
func eventOf(c store.Change) tree.Event {
	path, _ := tree.PathOf(c.Key)
	e := tree.Event{Rev: c.Rev, Path: path, Deleted: c.Deleted}
	if !c.Deleted {
		e.Value = tree.FileOf(store.Item{Value: c.Value}).Value
	}
	return e
}

// Delivered returns a revision up to which Poll has yielded every matching change.
func (w *Watcher) Delivered() store.Revision {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	if w.hasPending() {
		return w.next - 1
	}
	return max(w.next-1, w.hub.rev)
}

// Close ends the stream. It may be called at any time, even from Poll's yield.
// A wake that is under way may still arrive.
func (w *Watcher) Close() {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	w.hub.watchers.remove(w)
}
