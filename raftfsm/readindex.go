package raftfsm

import (
	"encoding/binary"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/raftfsm/peer"
)

// A read index is the commit index of a leader in term T, noted before a
// majority of voters is seen to be in no later term. No later leader can then
// have acknowledged anything before the round began. Raft's VerifyLeader will
// not do: it credits replies to requests that left before the call.

const (
	roundTime = time.Second
	// quickRoundTime is given to the voter that answered last, before all are asked.
	quickRoundTime = 50 * time.Millisecond
)

// readIndex runs one round for this node.
func (n *Node) readIndex(r *reign) (index uint64, ok bool) {
	switch r.leader.ID {
	case "":
		return 0, false
	case n.id:
		point := n.leaderReadIndex("")
		return point.index, point.index != 0
	}
	var point commitPoint
	err := n.network.Exchange(r.leader, roundTime, func(c *peer.Conn) error {
		reply, err := ask(c, kindReadIndex)
		point = readCommitPoint(&reply)
		return err
	})
	// The leader has counted this node among the majority, so this check is part of the round.
	if err != nil || point.index == 0 || n.raft.CurrentTerm() > point.term {
		return 0, false
	}
	n.transport.inbox.committed(point)
	return point.index, true
}

func ask(c *peer.Conn, kind byte) (codec.Reader, error) {
	if err := c.Send(kind); err != nil {
		return codec.Reader{}, err
	}
	_, payload, err := c.Receive()
	return codec.NewReader(payload), err
}

// leaderReadIndex returns zero on failure. If asker is a voter it counts
// towards the majority, and must check its own term when it gets the answer.
func (n *Node) leaderReadIndex(asker string) commitPoint {
	term := n.leadingTerm()
	point := commitPoint{term, n.raft.CommitIndex()}
	servers := n.servers()
	if term == 0 || n.leadingTerm() != term {
		return commitPoint{}
	}
	missing := countVoters(servers)/2 + 1
	var room [8]raft.Server
	others := room[:0]
	for _, s := range servers {
		switch {
		case s.Suffrage != raft.Voter:
		case string(s.ID) == n.id || string(s.ID) == asker:
			missing--
		default:
			others = append(others, s)
		}
	}
	if missing > 0 && !n.votersConfirm(term, others, missing) {
		return commitPoint{}
	}
	return point
}

// votersConfirm reports whether enough of the voters are in no term after term.
func (n *Node) votersConfirm(term uint64, voters []raft.Server, enough int) bool {
	if quickest := n.quickest.Load(); quickest != nil && enough == 1 && isVoter(voters, string(quickest.ID)) {
		if found, err := n.askTerm(*quickest, quickRoundTime); err == nil {
			return found <= term
		}
	}
	answers := n.pollTerms(voters, term)
	for range voters {
		if s := <-answers; s != nil {
			if enough--; enough == 0 {
				n.quickest.Store(s)
				return true
			}
		}
	}
	n.quickest.Store(nil)
	return false
}

// pollTerms yields one value per voter: the voter if it answered and is in no term after term, or nil.
func (n *Node) pollTerms(voters []raft.Server, term uint64) <-chan *raft.Server {
	answers := make(chan *raft.Server, len(voters))
	for _, s := range voters {
		go func() { // ends within roundTime, or with the network
			if found, err := n.askTerm(s, roundTime); err != nil || found > term {
				answers <- nil
			} else {
				answers <- &s
			}
		}()
	}
	return answers
}

func (n *Node) askTerm(s raft.Server, timeout time.Duration) (term uint64, err error) {
	err = n.network.Exchange(targetOf(s.ID, s.Address), timeout, func(c *peer.Conn) error {
		reply, err := ask(c, kindTerm)
		if err != nil {
			return err
		}
		term = reply.Uint()
		return reply.Err()
	})
	return term, err
}

func (n *Node) serveTerm(c *peer.Conn) error {
	var buf [binary.MaxVarintLen64]byte
	return c.Send(kindTerm, binary.AppendUvarint(buf[:0], n.raft.CurrentTerm()))
}
