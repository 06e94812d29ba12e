package raftfsm

import (
	"encoding/binary"
	"sync"
	"time"

	"kvd/internal/codec"
)

// A logPosition is an index in the log, together with a term.
type logPosition struct{ term, index uint64 }

func (p logPosition) append(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, p.term)
	return binary.AppendUvarint(buf, p.index)
}

// after reports whether p is in a later term than q, or later in the same term.
func (p logPosition) after(q logPosition) bool {
	return p.term > q.term || (p.term == q.term && p.index > q.index)
}

// decodeLogPosition returns an index of 0 if the payload is malformed.
func decodeLogPosition(payload []byte) logPosition {
	in := codec.NewReader(payload)
	return logPosition{term: in.Uint(), index: in.Uint()}
}

// subscriptionTime is how long after a follower's last frame it gets commit notices.
const subscriptionTime = time.Second

// commitFeed decides when the leader sends a commit notice to which follower.
//
// A follower answers its clients from its own apply, so it must learn of a
// commit at once. Raft tells it only with the next append, and heartbeats carry
// no commit index, so a lone write would wait there for raft's CommitTimeout.
// The leader therefore sends a notice of its own, the term and index of the
// newest committed entry, on the link that carries the follower's proposals.
// inbox.noteCommit passes the notice to the follower's raft, and says why that is safe.
//
// Notices only save time. One that is lost, or replaced by a newer one before it
// is sent, is made up for by that newer one or by raft's next append. They cost
// a frame and a wake-up each, so only a follower on which somebody waits gets
// them: every frame that it sends, a proposal or an empty one, renews its
// subscription for subscriptionTime.
type commitFeed struct {
	mu     sync.Mutex
	newest logPosition
	// subscribers holds the channel that wakes each link's sender, and when its subscription ends.
	subscribers map[chan struct{}]time.Time
}

// announce records a committed entry, and wakes the current subscribers.
func (f *commitFeed) announce(commit logPosition) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.newest = commit
	for wake, until := range f.subscribers {
		if time.Now().Before(until) {
			signal(wake)
		}
	}
}

// latest returns what was last announced.
func (f *commitFeed) latest() logPosition {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.newest
}

// subscribe starts or renews a subscription. A new or lapsed subscriber is woken
// at once, since it may have missed a commit.
func (f *commitFeed) subscribe(wake chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.subscribers == nil {
		f.subscribers = map[chan struct{}]time.Time{}
	}
	now := time.Now()
	if !now.Before(f.subscribers[wake]) {
		signal(wake)
	}
	f.subscribers[wake] = now.Add(subscriptionTime)
}

// unsubscribe ends a subscription, and closes wake.
func (f *commitFeed) unsubscribe(wake chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.subscribers, wake)
	close(wake)
}
