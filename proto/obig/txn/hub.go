package txn

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"kvd/internal/sorted"
	"kvd/service"
)

// maxBacklog bounds the topics that await routing, in bytes. A commit that finds the
// backlog empty is always taken. Past the bound, listeners are told of a loss.
const maxBacklog = 64 << 20

// hub routes the topics of every commit in the cluster to this node's handles.
//
// One commit may reach millions of places in queues, so the goroutine that applies the
// log only adds it to the backlog. Whoever takes mu routes the backlog first. A request
// therefore sees the topics of every commit that the node had applied before it.
type hub struct {
	mu        sync.Mutex // also guards every listener
	keyspaces map[string]*subscribers
	serial    uint64 // of the topic being routed
	queued    int    // bytes, in all queues
	leftovers int    // released handles still open, and Awaits with a newer one on their handle
	offers    int    // how often a topic was offered to a handle; tests read it

	backlogMu    sync.Mutex // taken after mu
	backlog      []notice
	backlogBytes int
}

// A notice holds the topics of one commit. Without any, it says that some were missed.
type notice struct {
	to     *subscribers
	topics []string
}

// subscribers holds the subscriptions to one keyspace.
type subscribers struct {
	handles  map[Subscription]map[*keyspace]struct{}
	prefixes sorted.Map[string, struct{}] // of the subscriptions that are prefixes
	cancel   func()
	gapIsDue bool // its last notice in the backlog is a gap; guarded by hub.backlogMu
}

func newSubscribers() *subscribers {
	return &subscribers{
		handles:  map[Subscription]map[*keyspace]struct{}{},
		prefixes: sorted.NewMap[string, struct{}](),
	}
}

func (s Subscription) cost() int { return subscriptionCost + stringCost(s.Topic) }

// post adds a notice to the backlog, and never waits for routing. The first one starts
// a goroutine, which ends as soon as the backlog has been routed.
func (h *hub) post(n notice) {
	size := topicOverhead
	for _, topic := range n.topics {
		size += len(topic) + topicOverhead
	}
	h.backlogMu.Lock()
	defer h.backlogMu.Unlock()
	if len(h.backlog) == 0 {
		go h.catchUp()
	} else if h.backlogBytes+size > maxBacklog {
		n.topics = nil
		size = topicOverhead
	}
	if n.topics == nil && n.to.gapIsDue {
		return
	}
	n.to.gapIsDue = n.topics == nil
	h.backlog = append(h.backlog, n)
	h.backlogBytes += size
}

func (h *hub) catchUp() {
	h.catchUpAndLock()
	h.mu.Unlock()
}

// catchUpAndLock takes mu and routes the backlog.
func (h *hub) catchUpAndLock() {
	h.mu.Lock()
	for _, n := range h.takeBacklog() {
		if n.topics == nil {
			n.to.reportGap()
		} else {
			h.route(n)
		}
	}
}

func (h *hub) takeBacklog() []notice {
	h.backlogMu.Lock()
	defer h.backlogMu.Unlock()
	backlog := h.backlog
	h.backlog = nil
	h.backlogBytes = 0
	for _, n := range backlog {
		n.to.gapIsDue = false
	}
	return backlog
}

func (h *hub) subscribe(reader service.Reader, k *keyspace, sub Subscription) error {
	h.catchUpAndLock()
	defer h.mu.Unlock()
	l := &k.listener
	if _, already := l.subscriptions[sub]; already {
		return nil
	}
	if err := k.budget.Hold(sub.cost()); err != nil {
		return err
	}
	if l.subscriptions == nil {
		l.subscriptions = map[Subscription]struct{}{}
	}
	l.subscriptions[sub] = struct{}{}
	subs := h.keyspaces[k.name]
	if subs == nil {
		subs = newSubscribers()
		deliver := func(topics []string) { h.post(notice{to: subs, topics: topics}) }
		gap := func() { h.post(notice{to: subs}) }
		subs.cancel = reader.Subscribe(k.name, deliver, gap)
		h.keyspaces[k.name] = subs
	}
	if subs.handles[sub] == nil {
		subs.handles[sub] = map[*keyspace]struct{}{}
		if sub.Prefix {
			subs.prefixes.Set(sub.Topic, struct{}{})
		}
	}
	subs.handles[sub][k] = struct{}{}
	return nil
}

func (h *hub) unsubscribe(k *keyspace, sub Subscription) {
	h.catchUpAndLock()
	defer h.mu.Unlock()
	if _, subscribed := k.listener.subscriptions[sub]; subscribed {
		h.drop(k, sub)
	}
}

func (h *hub) drop(k *keyspace, sub Subscription) {
	delete(k.listener.subscriptions, sub)
	k.budget.Unhold(sub.cost())
	subs := h.keyspaces[k.name]
	delete(subs.handles[sub], k)
	if len(subs.handles[sub]) > 0 {
		return
	}
	delete(subs.handles, sub)
	if sub.Prefix {
		subs.prefixes.Delete(sub.Topic)
	}
	if len(subs.handles) == 0 {
		delete(h.keyspaces, k.name)
		subs.cancel()
	}
}

// release closes a keyspace handle, once its earlier Awaits have been answered.
func (h *hub) release(k *keyspace) {
	h.catchUpAndLock()
	defer h.mu.Unlock()
	k.listener.released = k.released.PushBack(k)
	h.leftovers++
	k.closeIfUnused()
	if k.listener.released != nil && h.isCrowdedBy(k.released.Len()) {
		oldest := k.released.Front().Value.(*keyspace)
		oldest.answerWaiters(nil, errCrowdedOut)
		oldest.closeIfUnused()
	}
}

// isCrowdedBy reports whether a handle or a connection with n leftovers must give one up.
func (h *hub) isCrowdedBy(n int) bool { return n > fewLeftovers && h.leftovers >= maxLeftovers }

// closeReleased closes the handles that the Awaits of an ended session have kept open.
func (h *hub) closeReleased(s *Session) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for s.released.Len() > 0 {
		s.released.Front().Value.(*keyspace).close()
	}
}

// cancel fails the Awaits of a transaction.
func (h *hub) cancel(k *keyspace, cancelled awaits) {
	if cancelled == nil {
		return
	}
	h.catchUpAndLock()
	defer h.mu.Unlock()
	for place := range cancelled {
		k.removeWaiter(place).Done(nil, ErrHandle)
	}
	k.closeIfUnused()
}

// route queues all the topics of one commit before it answers any Await, so that
// they arrive together. Each topic gets a serial number, by which a handle with several
// matching subscriptions queues it once, and is woken once for the commit.
func (h *hub) route(n notice) {
	var woken []*keyspace
	first := h.serial + 1
	// takers has the handles of each subscription that has matched, less those that
	// have lost a topic and so take no more.
	takers := map[Subscription][]*keyspace{}
	for _, topic := range n.topics {
		h.serial++
		for _, sub := range n.to.matching(topic) {
			handles, matchedBefore := takers[sub]
			if !matchedBefore {
				handles = slices.Collect(maps.Keys(n.to.handles[sub]))
			}
			for _, k := range handles {
				h.offers++
				if k.listener.last < first {
					woken = append(woken, k)
				}
				if k.listener.last != h.serial {
					k.listener.last = h.serial
					k.enqueue(topic)
				}
			}
			takers[sub] = slices.DeleteFunc(handles, (*keyspace).hasLostTopics)
		}
	}
	for _, k := range woken {
		k.serveWaiters()
	}
}

func (k *keyspace) hasLostTopics() bool { return k.listener.lost }

// matching returns the subscriptions that match a topic.
func (s *subscribers) matching(topic string) (matches []Subscription) {
	if exact := (Subscription{Topic: topic}); s.handles[exact] != nil {
		matches = append(matches, exact)
	}
	// Each prefix of topic that is still to be found is a prefix of rest.
	for rest := topic; ; {
		nearest, _, found := s.prefixes.Floor(rest)
		if !found {
			return matches
		}
		if !strings.HasPrefix(rest, nearest) {
			rest = commonPrefix(rest, nearest)
			continue
		}
		matches = append(matches, Subscription{Topic: nearest, Prefix: true})
		if nearest == "" {
			return matches
		}
		rest = nearest[:len(nearest)-1]
	}
}

func commonPrefix(a, b string) string {
	n := 0
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return a[:n]
}

// reportGap tells every listener that the node may have skipped topics.
func (s *subscribers) reportGap() {
	listening := map[*keyspace]struct{}{}
	for _, handles := range s.handles {
		maps.Copy(listening, handles)
	}
	for k := range listening {
		k.listener.lost = true
		k.serveWaiters()
	}
}
