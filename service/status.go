package service

import (
	"slices"

	"kvd/session"
	"kvd/store"
)

// Status is what a node knows of itself and of its cluster, without asking any other.
type Status struct {
	Name    string
	Cluster string
	Leader  string // empty if the node knows of none
	Term    uint64
	// ClusterVersion rises once the members in ToUpgrade run a newer kvd.
	ClusterVersion int
	ToUpgrade      []string
	// LeaderChanges counts the new leaders since this node started.
	LeaderChanges uint64
	Committed     store.Index
	store.Position

	QuotaBytes     int64
	StoreFileBytes int64
	LogBytes       int64
	Disk           DiskStatus
	Watchers       int

	Members []Member // by name
}

// Member is one node of the cluster. The address of a port that is off is empty.
type Member struct {
	Name       string
	Voter      bool
	PeerAddr   string
	ClientAddr string
	HTTPAddr   string
}

// HasMember reports whether the cluster has a node of that name.
func (s Status) HasMember(name string) bool {
	return slices.ContainsFunc(s.Members, func(m Member) bool { return m.Name == name })
}

// Status reports on this node, and answers at once whatever befalls the others.
func (s *Service) Status() Status {
	node := s.node.Status()
	status := Status{
		Name:           node.Name,
		Cluster:        node.Cluster,
		Leader:         node.Leader,
		ClusterVersion: node.ClusterVersion,
		ToUpgrade:      node.ToUpgrade,
		Term:           node.Term,
		LeaderChanges:  node.LeaderChanges,
		Committed:      node.Committed,
		Position:       node.Position,
		QuotaBytes:     s.cfg.Node.Quota,
		StoreFileBytes: node.StoreFileBytes,
		LogBytes:       node.LogBytes,
		Disk:           s.node.DiskStatus(),
		Watchers:       s.hub.Count(),
	}
	for _, m := range node.Members {
		status.Members = append(status.Members, Member{
			Name:       m.Name,
			Voter:      m.Voter,
			PeerAddr:   m.PeerAddr,
			ClientAddr: m.Obig,
			HTTPAddr:   m.HTTP,
		})
	}
	return status
}

// Status is Service.Status for a client.
func (r Reader) Status() Status { return r.service.Status() }

// Census counts the live sessions, and the locks that table transactions hold, in
// the whole cluster. It reads every session, which is why Status leaves it out.
func (s *Service) Census() (sessions, txnLocks int) {
	_, txnLocks = s.node.Machine().TxnLocks(0)
	return s.countSessions(), txnLocks
}

func (s *Service) countSessions() (count int) {
	s.scanSessions(session.ScanByName(""), func(*store.View, session.Info) bool {
		count++
		return true
	})
	return count
}
