package raftfsm

import (
	"bytes"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/testutil"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// linkRig is the link from the node "follower" to its leader, on a loopback port.
type linkRig struct {
	link      leaderLink
	feed      commitFeed
	submitted chan []byte
	notices   chan logPosition
	ended     chan bool // yields when the link has ended
}

func startLink(t *testing.T) *linkRig {
	r := &linkRig{
		submitted: make(chan []byte, 10),
		notices:   make(chan logPosition, 10),
		ended:     make(chan bool, 1),
	}
	var work sync.WaitGroup
	t.Cleanup(work.Wait)
	server := &forwardServer{
		feed:         &r.feed,
		awaitBacklog: func() {},
		submit:       func(_ machine.Header, entry []byte) { r.submitted <- entry },
		spawn:        work.Go,
		logger:       slog.New(slog.DiscardHandler),
	}
	_, leader := startPeer(t, "leader", func(c *peer.Conn, _ byte, _ []byte) error {
		return server.serve(c)
	})
	network, _ := startPeer(t, "follower", nil)
	dialer := &leaderDialer{
		network:   network,
		sendTime:  testutil.Patience,
		committed: func(p logPosition) { r.notices <- p },
	}
	r.link = testutil.Value(dialer.dial(leader))
	work.Go(func() {
		r.link.receiveNotices()
		r.ended <- true
	})
	return r
}

func entryFrom(origin string) []byte {
	header := machine.Header{Origin: origin, Boot: 1, Seq: 1}
	return header.Seal(machine.Noop{}.Append(nil))
}

func TestLinkCarriesEntriesToTheLeaderAndCommitNoticesBack(t *testing.T) {
	r := startLink(t)
	entry := entryFrom("follower")
	testutil.Must(t, r.link.send(nil))
	testutil.Must(t, r.link.send(entry))
	if got := receive(t, "the entry", r.submitted); !bytes.Equal(got, entry) {
		t.Errorf("submitted %q, want %q", got, entry)
	}
	commit := logPosition{term: 2, index: 300}
	r.feed.announce(commit)
	testutil.Must(t, r.link.send(nil)) // in case the subscription has lapsed
	testutil.Eventually(t, "the notice", func() bool {
		return receive(t, "a notice", r.notices) == commit
	})
}

func TestBadEntryEndsTheLinkAndNeverReachesTheLog(t *testing.T) {
	damaged := entryFrom("follower")
	damaged[len(damaged)-1]++
	for name, entry := range map[string][]byte{
		"damaged":        damaged,
		"another node's": entryFrom("other"),
		"a leader's":     entryFrom(""),
	} {
		t.Run(name, func(t *testing.T) {
			r := startLink(t)
			testutil.Must(t, r.link.send(entry))
			testutil.Eventually(t, "the leader to act", func() bool {
				return len(r.ended) > 0 || len(r.submitted) > 0
			})
			if len(r.submitted) > 0 {
				t.Error("the entry was submitted")
			}
		})
	}
}

func TestOnlyARecentSubscriberIsWokenForCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var feed commitFeed
		wake := make(chan struct{}, 1)
		expectWoken := func(when string, want bool) {
			t.Helper()
			if got := len(drain(wake)) > 0; got != want {
				t.Errorf("%s: woken is %t", when, got)
			}
		}
		feed.subscribe(wake)
		expectWoken("new subscription", true)
		feed.subscribe(wake)
		expectWoken("renewal", false)
		feed.announce(logPosition{term: 1, index: 1})
		expectWoken("commit", true)
		time.Sleep(subscriptionTime)
		feed.announce(logPosition{term: 1, index: 2})
		expectWoken("commit after the subscription lapsed", false)
		feed.subscribe(wake)
		expectWoken("renewal after a lapse", true)
	})
}
