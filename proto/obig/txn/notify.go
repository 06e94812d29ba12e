package txn

import (
	"container/list"
	"errors"
	"slices"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// ErrTopicsLost answers an Await in place of topics that could not be queued.
// The subscriptions go on.
var ErrTopicsLost = errors.New("notifications were lost")

const (
	maxAwaited = 500 // topics in one answer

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
	h.inTurn(call, func() {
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
// The list is empty if the keyspace handle is closed.
func (h *Handle) Await(call Call) {
	k := h.space
	round := startRound(call.Reader())
	h.inTurn(call, func() {
		_, err := round.wait()
		k.hub.catchUpAndLock()
		defer k.hub.mu.Unlock()
		if err == nil && !k.listener.hasNews() {
			err = call.Wait()
		}
		if err != nil {
			call.Done(nil, err)
			return
		}
		k.listener.addWaiter(call, h.tx)
		k.serveWaiters()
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
	waiters list.List // of waiter, oldest first
	closed  bool
}

func (l *listener) hasNews() bool { return len(l.queue) > 0 || l.lost || l.closed }

type waiter struct {
	call Call
	of   awaits // nil on a keyspace handle
}

// awaits holds the waiters that the abort of a transaction cancels. hub.mu guards
// its contents.
type awaits map[*list.Element]struct{}

// addWaiter queues an Await that came on t, or on the keyspace handle if t is nil.
func (l *listener) addWaiter(call Call, t *transaction) {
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

func (l *listener) removeWaiter(place *list.Element) Call {
	w := l.waiters.Remove(place).(waiter)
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

func (k *keyspace) serveWaiters() {
	l := &k.listener
	for l.waiters.Len() > 0 && l.hasNews() {
		call := l.removeWaiter(l.waiters.Front())
		if len(l.queue) == 0 && l.lost {
			l.lost = false
			call.Done(nil, ErrTopicsLost)
		} else {
			call.Done(k.dequeue(min(len(l.queue), maxAwaited)), nil)
		}
	}
}
