package raftfsm

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
	"kvd/raftfsm/peer"
)

// readNode is one node's read index, on a loopback port.
type readNode struct {
	*readIndexer
	state   fakeRaft
	target  peer.Target
	leading atomic.Uint64
	notices chan logPosition
	// onAsked, if set, runs before the node tells its term.
	onAsked atomic.Pointer[func()]
}

// startReadCluster starts nodes in term 3. The first leads, with commit index 40.
func startReadCluster(t *testing.T, voters, nonvoters int) ([]*readNode, *leaderView) {
	var nodes []*readNode
	var members []raft.Server
	for i := range voters + nonvoters {
		n := &readNode{notices: make(chan logPosition, 10)}
		n.state.term.Store(3)
		n.readIndexer = &readIndexer{
			self:        fmt.Sprint("n", i),
			raft:        &n.state,
			roundTime:   testutil.Patience,
			leadingTerm: n.leading.Load,
			committed:   func(p logPosition) { n.notices <- p },
		}
		n.network, n.target = startPeer(t, n.self, n.serve)
		suffrage := raft.Voter
		if i >= voters {
			suffrage = raft.Nonvoter
		}
		nodes = append(nodes, n)
		members = append(members, serverOf(n.target, suffrage))
	}
	leader := nodes[0]
	leader.state.members = members
	leader.state.commit.Store(40)
	leader.leading.Store(3)
	return nodes, newLeaderView(leader.target, 3)
}

func (n *readNode) serve(c *peer.Conn, kind byte, _ []byte) error {
	if kind == kindReadIndex {
		return n.serveReadIndex(c)
	}
	if onAsked := n.onAsked.Load(); onAsked != nil {
		(*onAsked)()
	}
	return n.serveTerm(c)
}

func TestReadIndexNeedsAMajorityOfVotersInNoLaterTerm(t *testing.T) {
	for name, c := range map[string]struct {
		voters, nonvoters int
		reader            int
		later, down       []int // the nodes that are in term 4, and those that are stopped
		ok                bool
	}{
		"sole voter":                 {voters: 1, ok: true},
		"one of three down":          {voters: 3, down: []int{1}, ok: true},
		"one of three later":         {voters: 3, later: []int{1}, ok: true},
		"deposed leader":             {voters: 3, later: []int{1, 2}},
		"cut-off leader":             {voters: 3, down: []int{1, 2}},
		"three of five":              {voters: 5, down: []int{1}, later: []int{2}, ok: true},
		"two of five":                {voters: 5, down: []int{1, 2}, later: []int{3}},
		"non-voters do not count":    {voters: 3, nonvoters: 2, later: []int{1, 2}},
		"asking voter counts":        {voters: 3, reader: 1, down: []int{2}, ok: true},
		"asking voter counts once":   {voters: 5, reader: 1, down: []int{2, 3, 4}},
		"asking voter is later":      {voters: 3, reader: 1, later: []int{1, 2}},
		"asking non-voter":           {voters: 3, nonvoters: 1, reader: 3, ok: true},
		"asking non-voter is no use": {voters: 3, nonvoters: 1, reader: 3, down: []int{1, 2}},
	} {
		t.Run(name, func(t *testing.T) {
			nodes, view := startReadCluster(t, c.voters, c.nonvoters)
			for _, i := range c.later {
				nodes[i].state.term.Store(4)
			}
			for _, i := range c.down {
				nodes[i].network.Close()
			}
			index, ok := nodes[c.reader].round(view)
			if ok != c.ok || (ok && index != 40) {
				t.Errorf("got index %d and %t, want %t", index, ok, c.ok)
			}
		})
	}
}

func TestLeaderThatHasNotOpenedItsTermGivesNoReadIndex(t *testing.T) {
	nodes, view := startReadCluster(t, 1, 1)
	nodes[0].leading.Store(0)
	for _, n := range nodes {
		if index, ok := n.round(view); ok {
			t.Errorf("%s got index %d", n.self, index)
		}
	}
}

func TestLeaderDeposedWhileNotingItsCommitIndexDoesNotCountItself(t *testing.T) {
	nodes, view := startReadCluster(t, 3, 0)
	leader := nodes[0]
	leader.leadingTerm = func() uint64 { return leader.leading.Swap(0) }
	if index, ok := leader.round(view); ok {
		t.Errorf("got index %d", index)
	}
}

func TestCommitIndexIsNotedBeforeTheVotersAreAsked(t *testing.T) {
	nodes, view := startReadCluster(t, 2, 0)
	commitMore := func() { nodes[0].state.commit.Store(50) }
	nodes[1].onAsked.Store(&commitMore)
	if index, _ := nodes[0].round(view); index != 40 {
		t.Errorf("got index %d, want 40", index)
	}
}

func TestEveryRoundAsksAgain(t *testing.T) {
	nodes, view := startReadCluster(t, 3, 0)
	if _, ok := nodes[0].round(view); !ok {
		t.Fatal("the first round failed")
	}
	nodes[1].state.term.Store(4)
	nodes[2].state.term.Store(4)
	if _, ok := nodes[0].round(view); ok {
		t.Error("a deposed leader passed on the strength of an earlier round")
	}
}

func TestFollowerTakesItsReadIndexAsACommitNotice(t *testing.T) {
	nodes, view := startReadCluster(t, 3, 0)
	nodes[1].round(view)
	got := drain(nodes[1].notices)
	if !slices.Equal(got, []logPosition{{term: 3, index: 40}}) {
		t.Errorf("got the notices %v", got)
	}
}
