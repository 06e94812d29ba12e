package raftfsm

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

// versionPoll is how often the members are asked which versions they speak.
const versionPoll = time.Second

// clusterVersion tracks the cluster's version, and raises it when it can.
//
// A binary stops at a log entry of a version that it does not speak. So every
// node writes and speaks only the cluster's version, which is replicated state,
// and any node can go back to an older binary for as long as that has not risen.
// The leader raises it once all members, replicas included, say in the same round
// that they speak the newest. What a member said earlier does not count, as it
// may have gone back since.
type clusterVersion struct {
	self     string
	identity *identity
	network  *peer.Network
	servers  func() []raft.Server
	// raise logs the newest version, if this node leads and the members are still these.
	raise  func(ctx context.Context, members []raft.Server) error
	logger *slog.Logger
	fatal  func(error)

	current atomic.Int64

	mu       sync.Mutex
	outdated []string // the members that did not answer the last round with the newest version
}

func (v *clusterVersion) get() int { return int(v.current.Load()) }

// note is told the state machine's version after every apply, from one goroutine.
func (v *clusterVersion) note(applied int) {
	if applied <= v.get() {
		return
	}
	if applied > v.identity.load().Version {
		err := v.identity.update(func(id *datadir.Identity) { id.Version = applied })
		if err != nil {
			v.fatal(err)
		}
		v.logger.Info("the cluster's version has risen", "version", applied)
	}
	v.network.SetVersion(applied)
	v.current.Store(int64(applied))
}

// require returns nil if the cluster is at the needed version. Otherwise its
// error names the members to upgrade.
func (v *clusterVersion) require(needed int) error {
	current := v.get()
	if current >= needed {
		return nil
	}
	outdated := v.toUpgrade()
	if len(outdated) == 0 {
		return fmt.Errorf("%w: the cluster is about to rise to version %d",
			kverr.ErrUnavailable, needed)
	}
	return fmt.Errorf("%w: this needs version %d, and the cluster is at %d: upgrade or remove %s",
		kverr.ErrOldCluster, needed, current, strings.Join(outdated, ", "))
}

// toUpgrade names the members that keep the version from rising: they run an
// older binary, or do not answer.
func (v *clusterVersion) toUpgrade() []string {
	if v.get() == version.Newest {
		return nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.outdated
}

// run polls the members until the version is the newest, or ctx ends. It raises
// the version only after two good rounds. An old node that was just removed then
// has time to ask, and learn of that, before it is turned away.
func (v *clusterVersion) run(ctx context.Context) {
	wasReady := false
	for v.get() < version.Newest {
		members, ready := v.poll(ctx)
		if ready && wasReady {
			_ = v.raise(ctx, members) // the next round tries again
		}
		wasReady = ready
		if err := sleep(ctx, versionPoll); err != nil {
			return
		}
	}
}

// raiseNow is for a new cluster, which starts at the newest version if it can.
func (v *clusterVersion) raiseNow(ctx context.Context) {
	if v.get() == version.Newest {
		return
	}
	members, ready := v.poll(ctx)
	if ready {
		_ = v.raise(ctx, members) // run tries again
	}
}

// poll asks the other members, and reports whether they all speak the newest version.
func (v *clusterVersion) poll(ctx context.Context) (members []raft.Server, ready bool) {
	members = v.servers()
	others := targetsBut(members, v.self)
	var outdated []string
	for i, intro := range helloAll(ctx, v.network, others, "") {
		if intro.ID != others[i].ID || intro.Newest < version.Newest {
			outdated = append(outdated, datadir.NameOf(others[i].ID))
		}
	}
	slices.Sort(outdated)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.outdated = outdated
	return members, len(outdated) == 0
}
