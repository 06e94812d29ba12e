package service

import (
	"maps"
	"slices"
	"sync"

	"kvd/raftfsm/machine"
)

// subscriber holds the callbacks of Reader.Subscribe.
type subscriber struct {
	deliver func(topics []string)
	gap     func()
}

// topics routes notifications to this node's subscribers.
type topics struct {
	mu         sync.Mutex
	byKeyspace map[string]map[*subscriber]struct{}
}

func (t *topics) add(keyspace string, sub *subscriber) (cancel func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byKeyspace == nil {
		t.byKeyspace = map[string]map[*subscriber]struct{}{}
	}
	if t.byKeyspace[keyspace] == nil {
		t.byKeyspace[keyspace] = map[*subscriber]struct{}{}
	}
	t.byKeyspace[keyspace][sub] = struct{}{}
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.byKeyspace[keyspace], sub)
		if len(t.byKeyspace[keyspace]) == 0 {
			delete(t.byKeyspace, keyspace)
		}
	}
}

func (t *topics) hasSubscribers() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.byKeyspace) > 0
}

func (t *topics) deliver(notice machine.Notice) {
	t.mu.Lock()
	subs := slices.Collect(maps.Keys(t.byKeyspace[notice.Keyspace]))
	t.mu.Unlock()
	for _, sub := range subs {
		sub.deliver(notice.Topics)
	}
}

func (t *topics) reportGap() {
	t.mu.Lock()
	var subs []*subscriber
	for _, group := range t.byKeyspace {
		subs = slices.AppendSeq(subs, maps.Keys(group))
	}
	t.mu.Unlock()
	for _, sub := range subs {
		sub.gap()
	}
}
