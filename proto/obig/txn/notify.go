package txn

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/service"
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
		k.hub.mu.Lock()
		defer k.hub.mu.Unlock()
		if err == nil && !k.listener.hasNews() {
			err = call.Wait()
		}
		if err != nil {
			call.Done(nil, err)
			return
		}
		k.listener.waiters = append(k.listener.waiters, waiter{call, h.tx})
		k.serveWaiters()
	})
}

// hub routes the topics of every commit in the cluster to this node's handles.
type hub struct {
	mu        sync.Mutex // also guards every listener
	keyspaces map[string]*subscribers
	serial    uint64 // of the topic being delivered
	queued    int    // bytes, in all queues
}

// subscribers holds the subscriptions to one keyspace.
type subscribers struct {
	handles     map[Subscription]map[*keyspace]struct{}
	prefixSizes map[int]int // how many subscribed prefixes have each length
	cancel      func()
}

// listener is the part of a keyspace handle that receives topics.
type listener struct {
	subscriptions map[Subscription]struct{}
	queue         []string
	queued        int // bytes
	// lost says that topics are missing after the queue. More are dropped until an
	// Await has reported that.
	lost    bool
	last    uint64 // the serial of the latest topic, which several subscriptions may match
	waiters []waiter
	closed  bool
}

func (l *listener) hasNews() bool { return len(l.queue) > 0 || l.lost || l.closed }

type waiter struct {
	call Call
	tx   *transaction // whose abort cancels it, if any
}

func (h *hub) subscribe(reader service.Reader, k *keyspace, sub Subscription) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := &k.listener
	if _, already := l.subscriptions[sub]; already || l.closed {
		return nil
	}
	if err := k.budget.Hold(len(sub.Topic) + 2*itemCost); err != nil {
		return err
	}
	if l.subscriptions == nil {
		l.subscriptions = map[Subscription]struct{}{}
	}
	l.subscriptions[sub] = struct{}{}
	subs := h.keyspaces[k.name]
	if subs == nil {
		subs = &subscribers{
			handles:     map[Subscription]map[*keyspace]struct{}{},
			prefixSizes: map[int]int{},
		}
		deliver := func(topics []string) { h.deliver(subs, topics) }
		subs.cancel = reader.Subscribe(k.name, deliver, func() { h.gap(subs) })
		h.keyspaces[k.name] = subs
	}
	if subs.handles[sub] == nil {
		subs.handles[sub] = map[*keyspace]struct{}{}
		if sub.Prefix {
			subs.prefixSizes[len(sub.Topic)]++
		}
	}
	subs.handles[sub][k] = struct{}{}
	return nil
}

func (h *hub) unsubscribe(k *keyspace, sub Subscription) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, subscribed := k.listener.subscriptions[sub]; subscribed {
		h.drop(k, sub)
	}
}

func (h *hub) drop(k *keyspace, sub Subscription) {
	delete(k.listener.subscriptions, sub)
	k.budget.Unhold(len(sub.Topic) + 2*itemCost)
	subs := h.keyspaces[k.name]
	delete(subs.handles[sub], k)
	if len(subs.handles[sub]) > 0 {
		return
	}
	delete(subs.handles, sub)
	if len(subs.handles) == 0 {
		delete(h.keyspaces, k.name)
		subs.cancel()
	}
	if size := len(sub.Topic); sub.Prefix {
		subs.prefixSizes[size]--
		if subs.prefixSizes[size] == 0 {
			delete(subs.prefixSizes, size)
		}
	}
}

func (h *hub) close(k *keyspace) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for sub := range k.listener.subscriptions {
		h.drop(k, sub)
	}
	k.dequeue(len(k.listener.queue))
	k.listener.closed = true
	k.listener.lost = false
	k.serveWaiters()
}

func (h *hub) cancelWaiters(k *keyspace, t *transaction) {
	h.mu.Lock()
	defer h.mu.Unlock()
	k.listener.waiters = slices.DeleteFunc(k.listener.waiters, func(w waiter) bool {
		if w.tx == t {
			w.call.Done(nil, ErrHandle)
		}
		return w.tx == t
	})
}

// deliver queues all the topics of one commit before it answers any Await, so that
// they arrive together. Each topic gets a serial number, by which a handle with several
// matching subscriptions queues it once, and is woken once for the commit.
func (h *hub) deliver(subs *subscribers, topics []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var woken []*keyspace
	first := h.serial + 1
	offer := func(topic string, sub Subscription) {
		for k := range subs.handles[sub] {
			if k.listener.last < first {
				woken = append(woken, k)
			}
			if k.listener.last != h.serial {
				k.listener.last = h.serial
				k.enqueue(topic)
			}
		}
	}
	for _, topic := range topics {
		h.serial++
		offer(topic, Subscription{Topic: topic})
		for size := range subs.prefixSizes {
			if size <= len(topic) {
				offer(topic, Subscription{topic[:size], true})
			}
		}
	}
	for _, k := range woken {
		k.serveWaiters()
	}
}

// gap tells every listener that the node may have skipped topics.
func (h *hub) gap(subs *subscribers) {
	h.mu.Lock()
	defer h.mu.Unlock()
	listening := map[*keyspace]struct{}{}
	for _, handles := range subs.handles {
		maps.Copy(listening, handles)
	}
	for k := range listening {
		k.listener.lost = true
		k.serveWaiters()
	}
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
	for len(l.waiters) > 0 && l.hasNews() {
		call := l.waiters[0].call
		l.waiters[0] = waiter{}
		l.waiters = l.waiters[1:]
		if len(l.queue) == 0 && l.lost {
			l.lost = false
			call.Done(nil, ErrTopicsLost)
		} else {
			call.Done(k.dequeue(min(len(l.queue), maxAwaited)), nil)
		}
	}
}
