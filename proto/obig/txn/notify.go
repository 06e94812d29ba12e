package txn

import (
	"container/list"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// ErrTopicsLost answers an Await in place of topics that could not be queued.
// The subscriptions go on.
var ErrTopicsLost = errors.New("notifications were lost")

// errCrowdedOut answers an old Await that has to make way for newer ones.
var errCrowdedOut = fmt.Errorf("%w: too many awaits are waiting", kverr.ErrTooLarge)

const (
	maxAwaited = 500 // topics in one answer

	// A client that polls leaves an Await behind at each timeout, or a released handle with
	// an Await on it. These leftovers must not use up the waiting requests of its connection
	// or the memory of the node. Past maxLeftovers, each new one displaces the oldest of its
	// handle or connection, unless that has no more than a few.
	maxWaiters   = 4096  // on one handle
	maxLeftovers = 16384 // on the node
	fewLeftovers = 8

	// Queues have bounds of their own, in bytes, so that handles which never
	// await cannot use up the budget of transactions.
	topicOverhead = 32
	maxQueue      = 4 << 20  // of one handle
	maxAllQueues  = 64 << 20 // of the node
	smallQueue    = 1 << 10  // may grow even past maxAllQueues
)

func checkTopic(topic string) error {
	return kverr.CheckSize("topic size", len(topic), limits.TableKey)
}

// Subscription is an exact topic, or every topic that starts with a prefix.
type Subscription struct {
	Topic  string
	Prefix bool
}

// Subscribe turns a subscription of the keyspace handle on or off. A transaction
// handle stands for the one it came from.
func (h *Handle) Subscribe(sub Subscription, on bool, call Call) {
	if err := checkTopic(sub.Topic); err != nil {
		call.Done(nil, err)
		return
	}
	// The node first catches up. Otherwise a topic whose commit was answered before this
	// request could reach a new subscription, or miss one that is ending.
	k := h.space
	round := startRound(call.Reader())
	h.inListenerTurn(call, func() {
		_, err := round.wait()
		if err == nil && on {
			err = k.hub.subscribe(call.Reader(), k, sub)
		} else if err == nil {
			k.hub.unsubscribe(k, sub)
		}
		call.Done(nil, err)
	})
}

// Await results in the oldest queued topics as a []string, once there are any.
// The list is empty if the keyspace handle is released and has no subscription.
func (h *Handle) Await(call Call) {
	k := h.space
	round := startRound(call.Reader())
	h.inListenerTurn(call, func() {
		joined := k.joinWaiters(call, h.tx)
		if joined {
			return
		}
		_, err := round.wait()
		if err != nil {
			call.Done(nil, err)
			return
		}
		k.hub.catchUpAndLock()
		defer k.hub.mu.Unlock()
		if k.listener.hasNews() {
			call.Done(k.takeNews())
		} else {
			k.addWaiter(call, h.tx)
		}
	})
}

// joinWaiters adds an Await to the waiters if there are any, and reports whether it did.
// Such an Await skips its round: the client may have given up the earlier ones, which would
// take the topics that came meanwhile.
func (k *keyspace) joinWaiters(call Call, t *transaction) bool {
	k.hub.mu.Lock()
	defer k.hub.mu.Unlock()
	if k.listener.waiters.Len() == 0 {
		return false
	}
	k.addWaiter(call, t)
	return true
}

// inListenerTurn is inTurn for a request that uses the listener, which stays open for
// it even if the keyspace handle is released first.
func (h *Handle) inListenerTurn(call Call, f func()) {
	k := h.space
	k.listener.requests.Add(1)
	h.enqueue(func() {
		h.ifAlive(call, f)
		k.hub.mu.Lock()
		defer k.hub.mu.Unlock()
		k.listener.requests.Add(-1)
		k.closeIfUnused()
	})
}

// listener is the part of a keyspace handle that receives topics. hub.mu guards it.
type listener struct {
	subscriptions map[Subscription]struct{}
	queue         []string
	queued        int // bytes
	// lost says that topics are missing after the queue. More are dropped until an
	// Await has reported that.
	lost    bool
	last    uint64    // the serial of the latest topic, which several subscriptions may match
	waiters list.List // of waiter, oldest first; empty while there is news

	released *list.Element // in Session.released, from the release until the close

	// requests counts the Awaits and subscription changes that are queued or running.
	// It rises without hub.mu.
	requests atomic.Int32
}

func (l *listener) hasNews() bool { return len(l.queue) > 0 || l.lost }

type waiter struct {
	call Call
	of   awaits // nil on a keyspace handle
}

// awaits holds the waiters that the abort of a transaction cancels. hub.mu guards
// its contents.
type awaits map[*list.Element]struct{}

// addWaiter queues an Await that came on t, or on the keyspace handle if t is nil.
// It answers one that may not wait.
func (k *keyspace) addWaiter(call Call, t *transaction) {
	l := &k.listener
	if err := call.Wait(); err != nil {
		call.Done(nil, err)
		return
	}
	if l.waiters.Len() == maxWaiters || k.hub.isCrowdedBy(l.waiters.Len()) {
		k.removeWaiter(l.waiters.Front()).Done(nil, errCrowdedOut)
	}
	if l.waiters.Len() > 0 {
		k.hub.leftovers++
	}
	if t == nil {
		l.waiters.PushBack(waiter{call: call})
		return
	}
	if t.awaits == nil {
		t.awaits = awaits{}
	}
	place := l.waiters.PushBack(waiter{call: call, of: t.awaits})
	t.awaits[place] = struct{}{}
}

func (k *keyspace) removeWaiter(place *list.Element) Call {
	l := &k.listener
	w := l.waiters.Remove(place).(waiter)
	if l.waiters.Len() > 0 {
		k.hub.leftovers--
	}
	delete(w.of, place)
	return w.call
}

func (k *keyspace) enqueue(topic string) {
	l := &k.listener
	cost := len(topic) + topicOverhead
	queueFull := l.queued+cost > maxQueue
	hubFull := l.queued > smallQueue && k.hub.queued+cost > maxAllQueues
	l.lost = l.lost || queueFull || hubFull
	if !l.lost {
		l.queue = append(l.queue, topic)
		l.queued += cost
		k.hub.queued += cost
	}
}

func (k *keyspace) dequeue(n int) []string {
	l := &k.listener
	topics := slices.Clone(l.queue[:n])
	clear(l.queue[:n])
	l.queue = l.queue[n:]
	if len(l.queue) == 0 {
		l.queue = nil
	}
	cost := n * topicOverhead
	for _, topic := range topics {
		cost += len(topic)
	}
	l.queued -= cost
	k.hub.queued -= cost
	return topics
}

// takeNews returns the answer to an Await: the oldest topics, or else their loss.
func (k *keyspace) takeNews() ([]string, error) {
	l := &k.listener
	if len(l.queue) == 0 {
		l.lost = false
		return nil, ErrTopicsLost
	}
	return k.dequeue(min(len(l.queue), maxAwaited)), nil
}

// serveWaiters gives the same news to every waiting Await. A client cannot cancel one,
// so there is no telling which of them it still listens to.
func (k *keyspace) serveWaiters() {
	l := &k.listener
	if l.waiters.Len() == 0 || !l.hasNews() {
		return
	}
	k.answerWaiters(k.takeNews())
	k.closeIfUnused()
}

func (k *keyspace) answerWaiters(topics []string, err error) {
	l := &k.listener
	for l.waiters.Len() > 0 {
		k.removeWaiter(l.waiters.Front()).Done(topics, err)
	}
}

// closeIfUnused closes a released handle, unless a topic may yet answer an earlier Await.
// obigstore's library releases a handle from a finalizer, even while an Await waits.
func (k *keyspace) closeIfUnused() {
	l := &k.listener
	if l.released == nil {
		return
	}
	mayBeAnswered := l.waiters.Len() > 0 && len(l.subscriptions) > 0
	if !mayBeAnswered && l.requests.Load() == 0 {
		k.close()
	}
}

// close frees a released handle. The caller holds hub.mu.
func (k *keyspace) close() {
	l := &k.listener
	for sub := range l.subscriptions {
		k.hub.drop(k, sub)
	}
	k.dequeue(len(l.queue))
	k.answerWaiters(nil, nil)
	k.released.Remove(l.released)
	l.released = nil
	k.hub.leftovers--
	k.budget.Unhold(k.cost())
}
