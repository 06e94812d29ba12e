package raftfsm

import (
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"kvd/internal/codec"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// A commitPoint is a committed entry and its term.
type commitPoint struct{ term, index uint64 }

func (p commitPoint) append(buf []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(buf, p.term), p.index)
}

func readCommitPoint(in *codec.Reader) commitPoint { return commitPoint{in.Uint(), in.Uint()} }

// interestTime is how long after a follower's last frame it is told of each commit.
const interestTime = time.Second

// commitFeed tells followers of each commit at once. Raft would tell them with
// its next append, which leaves a lone write unanswered there until a timer
// fires. A follower on which nobody waits is spared the extra work.
type commitFeed struct {
	mu     sync.Mutex
	latest commitPoint
	links  map[chan struct{}]time.Time // until when each is interested
}

func (f *commitFeed) announce(point commitPoint) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latest = point
	for wake, until := range f.links {
		if time.Now().Before(until) {
			signal(wake)
		}
	}
}

func (f *commitFeed) renew(wake chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.links == nil {
		f.links = map[chan struct{}]time.Time{}
	}
	now := time.Now()
	if !now.Before(f.links[wake]) {
		signal(wake)
	}
	f.links[wake] = now.Add(interestTime)
}

func (f *commitFeed) drop(wake chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.links, wake)
	close(wake)
}

// ExpectCommits says that someone here waits for what other nodes write. For
// the next moments, a follower then applies each commit without delay.
func (n *Node) ExpectCommits() {
	if !n.proposer.interested.Swap(true) {
		signal(n.proposer.wake)
	}
}

func (f *commitFeed) point() commitPoint {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.latest
}

// serveFollower takes a follower's entries and sends it commit points, until the link ends.
func (n *Node) serveFollower(link *peer.Conn) error {
	wake := make(chan struct{}, 1)
	n.followers.renew(wake)
	defer n.followers.drop(wake)
	n.work.Go(func() {
		var buf []byte
		for range wake {
			if buf = n.followers.point().append(buf[:0]); link.Send(kindCommitted, buf) != nil {
				return
			}
		}
	})
	for {
		_, entry, err := link.Receive()
		if err != nil {
			return err
		}
		if n.followers.renew(wake); len(entry) == 0 {
			continue
		}
		// An entry that no node can apply must never reach the log.
		if h, _, err := machine.Unseal(entry); err != nil || h.Origin != link.From {
			n.cfg.Logger.Warn("refused a log entry", "from", link.From, "reason", err)
			return fmt.Errorf("bad entry from %s", link.From)
		}
		n.awaitBacklog()
		n.submit(entry)
	}
}

func (n *Node) receiveCommits(link *peer.Conn) {
	for {
		_, payload, err := link.Receive()
		if err != nil {
			return
		}
		in := codec.NewReader(payload)
		n.transport.inbox.committed(readCommitPoint(&in))
	}
}
