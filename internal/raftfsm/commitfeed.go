package raftfsm

import (
	"encoding/binary"
	"fmt"
	"sync"

	"kvd/internal/codec"
	"kvd/internal/machine"
	"kvd/internal/peer"
)

// A commitPoint is a committed entry and its term.
type commitPoint struct{ term, index uint64 }

func (p commitPoint) append(buf []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(buf, p.term), p.index)
}

func readCommitPoint(in *codec.Reader) commitPoint { return commitPoint{in.Uint(), in.Uint()} }

// commitFeed tells followers of each commit at once. Raft would tell them with
// its next append, which leaves a lone write unanswered there until a timer fires.
type commitFeed struct {
	mu     sync.Mutex
	latest commitPoint
	links  map[chan struct{}]struct{}
}

func (f *commitFeed) announce(point commitPoint) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latest = point
	for wake := range f.links {
		signal(wake)
	}
}

func (f *commitFeed) subscribe(wake chan struct{}) (cancel func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.links == nil {
		f.links = map[chan struct{}]struct{}{}
	}
	f.links[wake] = struct{}{}
	signal(wake)
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.links, wake)
		close(wake)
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
	defer n.followers.subscribe(wake)()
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
