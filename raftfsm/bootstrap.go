package raftfsm

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
	"kvd/store"
)

const (
	// misdialWait is longer than a leader's pause between two calls to a member that is down.
	misdialWait = 6 * retryInterval
	// reportInterval is the least time between two log lines about a lasting problem.
	reportInterval = 5 * time.Second
)

// bootstrapper decides which cluster a new node belongs to, and records that in
// the node's identity. Its main care is a member whose directory was wiped: such
// a node looks new, and must not bootstrap a second cluster beside the first.
type bootstrapper struct {
	cfg      *Config
	dir      *datadir.Dir
	identity *identity
	network  *peer.Network
	servers  func() []raft.Server // may be called once raft runs
	fatal    func(error)

	// misdials holds a call from a cluster that expects a member of this name here.
	misdials chan peer.Misdial
}

// settleCluster returns once the node's identity names a cluster.
func (b *bootstrapper) settleCluster(ctx context.Context) error {
	if b.identity.load().Cluster != "" {
		return nil
	}
	if err := b.checkRestoredAlone(); err != nil {
		return err
	}
	began := time.Now()
	var reported time.Time
	for {
		obstacle, err := b.attempt(time.Since(began))
		hasPeers := len(b.cfg.seedAddrs()) > 0
		if hasPeers && b.cfg.OnWaiting != nil {
			b.cfg.OnWaiting(obstacle)
		}
		if obstacle == nil || err != nil {
			return err
		}
		if time.Since(began) > time.Second && time.Since(reported) > reportInterval {
			reported = time.Now()
			b.cfg.Logger.Info("waiting for other nodes", "reason", obstacle)
		}
		if err := sleep(ctx, retryInterval); err != nil {
			return err
		}
	}
}

// checkRestoredAlone refuses to let a restored backup start together with other nodes.
func (b *bootstrapper) checkRestoredAlone() error {
	if len(b.cfg.Join) == 0 && len(b.cfg.Founders) <= 1 {
		return nil
	}
	if b.holdsBackup() {
		return fmt.Errorf("%s holds a restored backup: start it without --cluster and --join, "+
			"and let the other nodes --join it", b.dir.Path)
	}
	return nil
}

// holdsBackup reports whether a directory without a cluster was filled by a restore.
func (b *bootstrapper) holdsBackup() bool {
	pos, err := store.Inspect(b.dir.StorePath())
	return err == nil && pos.Applied > 0
}

// attempt tries once to settle the cluster. An obstacle is a reason to try
// again later, and err a reason to give up.
func (b *bootstrapper) attempt(waited time.Duration) (obstacle, err error) {
	switch {
	case len(b.cfg.Join) > 0:
		return b.findClusterToJoin()
	case len(b.cfg.Founders) > 1:
		return b.bootstrapTogether()
	default:
		return b.bootstrapAlone(waited)
	}
}

// bootstrapAlone first listens for misdialWait. If this node is a wiped member,
// its cluster's leader calls within that time.
func (b *bootstrapper) bootstrapAlone(waited time.Duration) (obstacle, err error) {
	if len(b.misdials) > 0 {
		return nil, b.errWiped()
	}
	if b.cfg.Listener != nil && waited < misdialWait {
		return errNoLeader, nil
	}
	return nil, b.saveFounders([]datadir.Founder{{ID: b.identity.id, Addr: b.cfg.Addr}})
}

// bootstrapTogether needs every founder to answer. With only a majority, two
// wiped nodes could not be told from two new ones.
func (b *bootstrapper) bootstrapTogether() (obstacle, err error) {
	var founders []datadir.Founder
	for _, seed := range b.cfg.Founders {
		intro, err := hello(b.network, peer.Target{Addr: seed.Addr}, "")
		if err != nil {
			if obstacle == nil {
				obstacle = fmt.Errorf(
					"a new cluster needs all of --cluster, and %s does not answer: %w",
					seed.Name, err)
			}
			continue
		}
		if name := datadir.NameOf(intro.ID); name != seed.Name {
			return nil, fmt.Errorf("--cluster puts %s at %s, but the node there is %s",
				seed.Name, seed.Addr, name)
		}
		if slices.ContainsFunc(intro.Founders, b.isMe) {
			// That node has heard from every founder already.
			return nil, b.saveFounders(intro.Founders)
		}
		if err := b.checkNewFounder(seed, intro); err != nil {
			return nil, err
		}
		founders = append(founders, datadir.Founder{ID: intro.ID, Addr: seed.Addr})
	}
	if obstacle != nil {
		return obstacle, nil
	}
	slices.SortFunc(founders, func(x, y datadir.Founder) int { return cmp.Compare(x.ID, y.ID) })
	return nil, b.saveFounders(founders)
}

// checkNewFounder requires that a seed has no cluster yet, and was given the same --cluster.
func (b *bootstrapper) checkNewFounder(seed Seed, intro introduction) error {
	switch {
	case intro.Cluster != "" && b.knowsMyName(intro):
		return b.errWiped()
	case intro.Cluster != "":
		return fmt.Errorf("--cluster names %s, which already belongs to a cluster: use --join %s",
			seed.Name, seed.Addr)
	case !slices.Equal(sortedSeeds(intro.Seeds), sortedSeeds(b.cfg.Founders)):
		return fmt.Errorf("--cluster differs between the nodes: %s was given %q",
			seed.Name, formatSeeds(intro.Seeds))
	}
	return nil
}

// saveFounders records a new cluster. Its id is a hash of the founders, so that
// each of them arrives at the same one.
func (b *bootstrapper) saveFounders(founders []datadir.Founder) error {
	cluster := fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, founders)))
	began := datadir.BeganEmpty
	if b.holdsBackup() {
		began = datadir.BeganRestored
	}
	return b.identity.update(func(id *datadir.Identity) {
		id.Began = began
		id.Cluster = cluster
		id.Founders = founders
		id.Admitted = true
	})
}

// findClusterToJoin only learns the cluster's id. The reconciler later asks to be admitted.
func (b *bootstrapper) findClusterToJoin() (obstacle, err error) {
	for _, addr := range b.cfg.Join {
		intro, err := hello(b.network, peer.Target{Addr: addr}, "")
		switch {
		case err != nil:
			obstacle = err
		case intro.ID == b.identity.id && len(b.cfg.Join) == 1:
			return nil, fmt.Errorf(
				"--join %s is this node itself: name a member of the cluster", addr)
		case len(intro.Members) == 0:
			obstacle = fmt.Errorf("%s is not a member of a cluster yet", addr)
		case slices.ContainsFunc(intro.Members, b.hasMyName):
			return nil, b.errWiped()
		default:
			return nil, b.identity.update(func(id *datadir.Identity) { id.Cluster = intro.Cluster })
		}
	}
	return obstacle, nil
}

func (b *bootstrapper) isMe(f datadir.Founder) bool { return f.ID == b.identity.id }

func (b *bootstrapper) hasMyName(id string) bool { return datadir.NameOf(id) == b.cfg.Name }

// knowsMyName reports whether the introduced node's cluster has a member of this node's name.
func (b *bootstrapper) knowsMyName(intro introduction) bool {
	if len(intro.Members) > 0 {
		return slices.ContainsFunc(intro.Members, b.hasMyName)
	}
	return slices.ContainsFunc(intro.Founders, func(f datadir.Founder) bool {
		return b.hasMyName(f.ID)
	})
}

func (b *bootstrapper) errWiped() error {
	return fmt.Errorf("the cluster already has a member %[1]s, and %[2]s does not hold its data: "+
		"correct --id or --data, or run `kvd member remove %[1]s` and start this node with --join",
		b.cfg.Name, b.dir.Path)
}

func sortedSeeds(seeds []Seed) []Seed {
	byName := func(a, b Seed) int { return cmp.Compare(a.Name, b.Name) }
	return slices.SortedFunc(slices.Values(seeds), byName)
}

func formatSeeds(seeds []Seed) string {
	var entries []string
	for _, seed := range seeds {
		entries = append(entries, seed.Name+"="+seed.Addr)
	}
	return strings.Join(entries, ",")
}
