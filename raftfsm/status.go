package raftfsm

import (
	"cmp"
	"slices"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// Status is what a node knows without asking any other.
type Status struct {
	Name, Leader  string // Leader is empty if there is none
	Cluster       string // its name
	Term          uint64
	Committed     store.Index
	LeaderChanges uint64 // seen since this node started
	store.Position
	StoreFileBytes, LogBytes int64
	Members                  []Member // by name
}

// Member is one node of the cluster.
type Member struct {
	Name, PeerAddr string
	Voter          bool
	machine.Info
}

// Status reports on this node.
func (n *Node) Status() Status {
	s := Status{
		Name: n.cfg.Name, Leader: datadir.NameOf(n.reign().leader.ID),
		Term: n.raft.CurrentTerm(), Committed: store.Index(n.raft.CommitIndex()),
		LeaderChanges: n.leadership.changes.Load(), Position: n.Store().Position(),
		StoreFileBytes: n.dir.StoreBytes(), LogBytes: n.storage.log.BytesAfter(0),
	}
	s.Committed = max(s.Committed, s.Applied) // raft's starts at 0, and a snapshot may run ahead of it
	s.Cluster, _ = n.machine.Slots()
	for _, server := range n.servers() {
		id := string(server.ID)
		s.Members = append(s.Members, Member{datadir.NameOf(id), string(server.Address), server.Suffrage == raft.Voter, n.machine.Info(id)})
	}
	slices.SortFunc(s.Members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return s
}
