package raftfsm

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
)

// enqueueTime bounds the wait for raft to accept an entry or a change of membership.
const enqueueTime = time.Second

func raftConfig(id string, cfg *Config) *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(id)
	c.Logger = newRaftLogger(cfg.Logger)
	c.HeartbeatTimeout = cfg.ElectionTimeout
	c.ElectionTimeout = cfg.ElectionTimeout
	c.LeaderLeaseTimeout = cfg.ElectionTimeout
	c.CommitTimeout = DefaultElectionTimeout // only a fallback for the commit feed
	c.MaxAppendEntries = raftAppendEntries
	c.BatchApplyCh = true
	c.ShutdownOnRemove = false
	c.NoLegacyTelemetry = true

	// The store is the snapshot, so there is nothing to restore at start. The
	// snapshotter decides when to take one, and the storage how much log stays.
	c.NoSnapshotRestoreOnStart = true
	c.SnapshotInterval = time.Hour
	c.SnapshotThreshold = 1 << 62
	c.TrailingLogs = 1
	return c
}

// localRaft is this node's raft instance. The storage and the transport must
// exist before the instance does, and raft calls them before NewRaft returns,
// so they hold a localRaft whose Raft is set later. Of the methods that read
// the instance, only leadsVoters and leadsMember may be called before then.
type localRaft struct {
	*raft.Raft
	self    string
	started chan struct{}   // closed once Raft is set and the start has succeeded
	closing <-chan struct{} // closed when the node begins to close

	// pause is set while a transfer of leadership keeps entries out of the log. It
	// is closed when that ends.
	pause atomic.Pointer[chan struct{}]
}

func newLocalRaft(self string, closing <-chan struct{}) *localRaft {
	return &localRaft{self: self, started: make(chan struct{}), closing: closing}
}

func (r *localRaft) markStarted() { close(r.started) }

func (r *localRaft) hasStarted() bool {
	select {
	case <-r.started:
		return true
	default:
		return false
	}
}

// stop shuts the instance down, if there is one.
func (r *localRaft) stop() error {
	if r.Raft == nil {
		return nil
	}
	return r.Shutdown().Error()
}

// lastIndex returns where the log, or else the snapshot, ends.
func (r *localRaft) lastIndex() uint64 { return r.LastIndex() }

// servers returns the newest configuration, which may not be committed yet.
func (r *localRaft) servers() []raft.Server {
	return r.GetConfiguration().Configuration().Servers
}

// leadsVoters reports whether this node leads a cluster of more than one voter.
func (r *localRaft) leadsVoters() bool {
	return r.hasStarted() && r.State() == raft.Leader && countVoters(r.servers()) >= 2
}

// leadsMember reports whether this node leads in term and id is a member. It
// waits for the start to finish.
func (r *localRaft) leadsMember(id raft.ServerID, term uint64) bool {
	select {
	case <-r.started:
	case <-r.closing:
		return false
	}
	_, isMember := findServer(r.servers(), string(id))
	return isMember && r.CurrentTerm() == term && r.State() == raft.Leader
}

// submit offers an entry to raft, and waits up to timeout, or for good if that is
// 0, until raft takes it. Raft's future is dropped: an entry whose future fails
// may still commit, so its origin goes by what is applied.
func (r *localRaft) submit(entry []byte, timeout time.Duration) {
	r.awaitResume()
	r.Apply(entry, timeout)
}

// pauseEntries makes submit wait until resume is called. It fails if entries are paused already.
func (r *localRaft) pauseEntries() (resume func(), ok bool) {
	ended := make(chan struct{})
	ok = r.pause.CompareAndSwap(nil, &ended)
	resume = func() {
		r.pause.Store(nil)
		close(ended)
	}
	return resume, ok
}

func (r *localRaft) awaitResume() {
	if ended := r.pause.Load(); ended != nil {
		<-*ended
	}
}

// await bounds the wait for a future, which raft may never answer once it shuts down.
func (r *localRaft) await(ctx context.Context, future raft.Future) error {
	answer := make(chan error, 1)
	go func() { answer <- future.Error() }()
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-r.closing:
		return raft.ErrRaftShutdown
	}
}

func findServer(servers []raft.Server, id string) (raft.Server, bool) {
	i := slices.IndexFunc(servers, func(s raft.Server) bool { return string(s.ID) == id })
	if i < 0 {
		return raft.Server{}, false
	}
	return servers[i], true
}

func isVoter(servers []raft.Server, id string) bool {
	s, ok := findServer(servers, id)
	return ok && s.Suffrage == raft.Voter
}

func countVoters(servers []raft.Server) int {
	voters := 0
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			voters++
		}
	}
	return voters
}

// nameOf returns the name by which operators know a server.
func nameOf(s raft.Server) string { return datadir.NameOf(string(s.ID)) }
