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
	Name, Leader   string // Leader is empty if there is none
	Cluster        string // the cluster's name
	ClusterVersion int
	// ToUpgrade names the members that keep ClusterVersion from rising.
	ToUpgrade     []string
	Term          uint64
	Committed     store.Index
	LeaderChanges uint64 // seen since this node started
	store.Position
	StoreFileBytes, LogBytes int64
	Members                  []Member // sorted by name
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
		Name:           n.cfg.Name,
		Leader:         datadir.NameOf(n.leadership.current().leader.ID),
		ClusterVersion: n.version.get(),
		ToUpgrade:      n.version.toUpgrade(),
		Term:           n.raft.CurrentTerm(),
		Committed:      store.Index(n.raft.CommitIndex()),
		LeaderChanges:  n.leadership.changes.Load(),
		Position:       n.Store().Position(),
		StoreFileBytes: n.dir.StoreBytes(),
		LogBytes:       n.storage.log.BytesAfter(0),
	}
	// Raft's commit index is 0 after a restart, and an installed store may be ahead of it.
	s.Committed = max(s.Committed, s.Applied)
	s.Cluster, _ = n.machine.Slots()
	for _, server := range n.raft.servers() {
		s.Members = append(s.Members, Member{
			Name:     nameOf(server),
			PeerAddr: string(server.Address),
			Voter:    server.Suffrage == raft.Voter,
			Info:     n.machine.Info(string(server.ID)),
		})
	}
	slices.SortFunc(s.Members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return s
}
