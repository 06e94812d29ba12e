package raftfsm

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/raftfsm/peer"
)

// quickRoundTime is given to the voter that completed the last round, before all are asked.
const quickRoundTime = 50 * time.Millisecond

// raftReadState is what the read index needs to know of raft.
type raftReadState interface {
	CurrentTerm() uint64
	CommitIndex() uint64
	servers() []raft.Server
}

// readIndexer finds a read index: an index at or past every write that was
// acknowledged, on any node, before the round began. A round has these steps,
// whose order matters:
//
//  1. The leader of term T has applied an entry of term T. Only then does its
//     commit index cover all that earlier leaders committed.
//  2. The leader notes its commit index.
//  3. After that, a majority of the voters is seen to be in no term later than T.
//
// A later leader needs the votes of a majority, and one of those voters was
// still in term T or earlier after the round began. So no later leader had been
// elected when it began, and the noted index covers every acknowledged write.
// No clock is involved. Raft's VerifyLeader cannot stand in for step 3, because
// it credits replies to requests that left before the call, and counts non-voters.
//
// The leader counts itself, by checking its term again after step 2. It also
// counts a voter that asks for the index, and that follower makes this true by
// checking its own term when the answer arrives. With three voters a read on any
// of them thus takes one round trip.
type readIndexer struct {
	self    string
	raft    raftReadState
	network *peer.Network
	// roundTime bounds each request of a round.
	roundTime time.Duration
	// leadingTerm returns the term in which this node leads and step 1 holds, or 0.
	leadingTerm func() uint64
	// committed is told the leader's answer, which is as good as a commit notice.
	committed func(logPosition)

	quickest atomic.Pointer[raft.Server] // the voter that completed the last round
}

// round runs one round for reads on this node.
func (r *readIndexer) round(view *leaderView) (index uint64, ok bool) {
	switch view.leader.ID {
	case "":
		return 0, false
	case r.self:
		commit := r.confirmedCommit("")
		return commit.index, commit.index != 0
	default:
		return r.askLeader(view.leader)
	}
}

func (r *readIndexer) askLeader(leader peer.Target) (index uint64, ok bool) {
	var commit logPosition
	err := r.network.Exchange(leader, r.roundTime, func(c *peer.Conn) error {
		payload, err := ask(c, kindReadIndex)
		commit = decodeLogPosition(payload)
		return err
	})
	if err != nil || commit.index == 0 {
		return 0, false
	}
	// The leader has counted this node towards the majority, so this check is part of step 3.
	if r.raft.CurrentTerm() > commit.term {
		return 0, false
	}
	r.committed(commit)
	return commit.index, true
}

func (r *readIndexer) serveReadIndex(c *peer.Conn) error {
	commit := r.confirmedCommit(c.From)
	return c.Send(kindReadIndex, commit.append(nil))
}

// confirmedCommit runs the leader's side of a round for asker, which is empty if
// the leader asks itself. It returns the term and the read index, or zeros on failure.
func (r *readIndexer) confirmedCommit(asker string) logPosition {
	term := r.leadingTerm()
	commit := logPosition{term: term, index: r.raft.CommitIndex()}
	servers := r.raft.servers()
	if term == 0 || r.leadingTerm() != term {
		return logPosition{}
	}
	needed := countVoters(servers)/2 + 1
	var onStack [8]raft.Server
	others := onStack[:0]
	for _, s := range servers {
		if s.Suffrage != raft.Voter {
			continue
		}
		if string(s.ID) == r.self || string(s.ID) == asker {
			needed--
		} else {
			others = append(others, s)
		}
	}
	if needed <= 0 {
		return commit
	}
	confirmed := r.confirmTerm(term, others, needed)
	if !confirmed {
		return logPosition{}
	}
	return commit
}

// confirmTerm reports whether at least needed of the voters are in no term after term.
func (r *readIndexer) confirmTerm(term uint64, voters []raft.Server, needed int) bool {
	// If one answer is enough, asking one voter saves the others' work and all goroutines.
	quickest := r.quickest.Load()
	if needed == 1 && quickest != nil && isVoter(voters, string(quickest.ID)) {
		theirs, err := askTerm(r.network, *quickest, quickRoundTime)
		if err == nil {
			return theirs <= term
		}
	}
	began := time.Now()
	answers := pollTerms(r.network, voters, term, r.roundTime)
	for range voters {
		voter := <-answers
		if voter == nil {
			continue
		}
		needed--
		if needed == 0 {
			if time.Since(began) > quickRoundTime {
				voter = nil // it would only time out, and lose its connection
			}
			r.quickest.Store(voter)
			return true
		}
	}
	r.quickest.Store(nil)
	return false
}

// pollTerms asks all the voters at once. The channel yields one value for each:
// the voter if it answered and is in no term after term, and otherwise nil.
func pollTerms(
	network *peer.Network, voters []raft.Server, term uint64, timeout time.Duration,
) <-chan *raft.Server {
	answers := make(chan *raft.Server, len(voters))
	for _, voter := range voters {
		// Nobody waits for this goroutine. It ends with its request, or with the network.
		go func() {
			theirs, err := askTerm(network, voter, timeout)
			if err != nil || theirs > term {
				answers <- nil
				return
			}
			answers <- &voter
		}()
	}
	return answers
}

func askTerm(network *peer.Network, s raft.Server, timeout time.Duration) (uint64, error) {
	var term uint64
	err := network.Exchange(targetOf(s.ID, s.Address), timeout, func(c *peer.Conn) error {
		payload, err := ask(c, kindTerm)
		if err != nil {
			return err
		}
		in := codec.NewReader(payload)
		term = in.Uint()
		return in.Err()
	})
	return term, err
}

func (r *readIndexer) serveTerm(c *peer.Conn) error {
	var buf [binary.MaxVarintLen64]byte
	return c.Send(kindTerm, binary.AppendUvarint(buf[:0], r.raft.CurrentTerm()))
}

// ask sends a request that has no payload, and returns the payload of the answer.
func ask(c *peer.Conn, kind byte) ([]byte, error) {
	if err := c.Send(kind); err != nil {
		return nil, err
	}
	_, payload, err := c.Receive()
	return payload, err
}
