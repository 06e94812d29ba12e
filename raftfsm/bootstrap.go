package raftfsm

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
	"kvd/store"
)

// introduction is what a node tells any caller that knows the cluster key.
type introduction struct {
	ID          string
	Cluster     string
	Seeds       []Seed // its --cluster
	Founders    []datadir.Founder
	Members     []string // ids, once raft runs
	LeadingTerm uint64   // 0 unless it leads
}

func (n *Node) introduce() introduction {
	id := n.identity.Load()
	intro := introduction{ID: n.id, Cluster: id.Cluster, Seeds: n.cfg.Founders, Founders: id.Founders}
	if n.hasStarted() {
		intro.LeadingTerm = n.leadingTerm()
		for _, s := range n.servers() {
			intro.Members = append(intro.Members, string(s.ID))
		}
	}
	return intro
}

func (n *Node) hello(to peer.Target) (intro introduction, err error) {
	err = n.network.Exchange(to, time.Second, func(c *peer.Conn) error {
		if err := c.Send(kindHello); err != nil {
			return err
		}
		return c.ReceiveJSON(&intro)
	})
	return intro, err
}

func (n *Node) claimIdentity() error {
	id, err := n.dir.Identity()
	if err != nil {
		return err
	}
	if id.Cluster != "" && id.Name != n.cfg.Name {
		return fmt.Errorf("the data directory %s belongs to node %s, not %s: correct --id or --data", n.dir.Path, id.Name, n.cfg.Name)
	}
	n.identity.Store(&id)
	err = n.saveIdentity(func(id *datadir.Identity) { id.Name, id.Boots = n.cfg.Name, id.Boots+1 })
	n.id = n.identity.Load().ID()
	return err
}

func (n *Node) saveIdentity(change func(*datadir.Identity)) error {
	id := *n.identity.Load()
	change(&id)
	if err := cmp.Or(n.dir.Save(id), failpoint.Hit("start/identity-saved")); err != nil {
		return err
	}
	n.identity.Store(&id)
	return nil
}

// findCluster settles which cluster a new node belongs to.
func (n *Node) findCluster(ctx context.Context) error {
	if n.identity.Load().Cluster != "" {
		return nil
	}
	attempt := n.foundAlone
	switch {
	case len(n.cfg.Join) > 0:
		attempt = n.chooseCluster
	case len(n.cfg.Founders) > 1:
		attempt = n.foundTogether
	}
	if len(n.cfg.Join) > 0 || len(n.cfg.Founders) > 1 {
		if pos, err := store.Inspect(n.dir.StorePath()); err == nil && pos.Applied > 0 {
			return fmt.Errorf("%s holds a restored backup: start it without --cluster and --join, and let the other nodes --join it", n.dir.Path)
		}
	}
	var reported time.Time
	for began := time.Now(); ; {
		obstacle, err := attempt(time.Since(began))
		if obstacle == nil || err != nil {
			return err
		}
		if time.Since(began) > time.Second && time.Since(reported) > 5*time.Second {
			reported = time.Now()
			n.cfg.Logger.Info("waiting for other nodes", "reason", obstacle)
		}
		if !sleep(ctx, retryInterval) {
			return ctx.Err()
		}
	}
}

// foundAlone first listens for as long as a leader leaves a lost member
// uncalled, in case this is such a member with a wiped directory.
func (n *Node) foundAlone(waited time.Duration) (obstacle, err error) {
	switch {
	case n.misdialled.Load():
		return nil, n.errWiped()
	case n.cfg.Listener != nil && waited < 6*retryInterval:
		return errNoLeader, nil
	}
	return nil, n.found([]datadir.Founder{{ID: n.id, Addr: n.cfg.Addr}})
}

// foundTogether needs every founder to answer. With less, two wiped nodes could
// not be told from two new ones, and would found a second cluster.
func (n *Node) foundTogether(time.Duration) (obstacle, err error) {
	var founders []datadir.Founder
	for _, seed := range n.cfg.Founders {
		intro, err := n.hello(peer.Target{Addr: seed.Addr})
		switch {
		case err != nil:
			obstacle = cmp.Or(obstacle, fmt.Errorf("a new cluster needs all of --cluster, and %s does not answer: %w", seed.Name, err))
		case datadir.NameOf(intro.ID) != seed.Name:
			return nil, fmt.Errorf("--cluster puts %s at %s, but the node there is %s", seed.Name, seed.Addr, datadir.NameOf(intro.ID))
		case slices.ContainsFunc(intro.Founders, func(f datadir.Founder) bool { return f.ID == n.id }):
			return nil, n.found(intro.Founders)
		case intro.Cluster != "" && n.knowsMyName(intro):
			return nil, n.errWiped()
		case intro.Cluster != "":
			return nil, fmt.Errorf("--cluster names %s, which already belongs to a cluster: use --join %s", seed.Name, seed.Addr)
		case !slices.Equal(sortedSeeds(intro.Seeds), sortedSeeds(n.cfg.Founders)):
			return nil, fmt.Errorf("--cluster differs between the nodes: %s was given %q", seed.Name, formatSeeds(intro.Seeds))
		default:
			founders = append(founders, datadir.Founder{ID: intro.ID, Addr: seed.Addr})
		}
	}
	if obstacle != nil {
		return obstacle, nil
	}
	slices.SortFunc(founders, func(a, b datadir.Founder) int { return cmp.Compare(a.ID, b.ID) })
	return nil, n.found(founders)
}

func (n *Node) found(founders []datadir.Founder) error {
	cluster := fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, founders)))
	return n.saveIdentity(func(id *datadir.Identity) { id.Cluster, id.Founders, id.Admitted = cluster, founders, true })
}

// chooseCluster only learns the cluster's id; keepMembership then asks to be let in.
func (n *Node) chooseCluster(time.Duration) (obstacle, err error) {
	for _, addr := range n.cfg.Join {
		intro, err := n.hello(peer.Target{Addr: addr})
		switch {
		case err != nil:
			obstacle = err
		case intro.ID == n.id && len(n.cfg.Join) == 1:
			return nil, fmt.Errorf("--join %s is this node itself: name a member of the cluster", addr)
		case len(intro.Members) == 0:
			obstacle = fmt.Errorf("%s is not a member of a cluster yet", addr)
		case slices.ContainsFunc(intro.Members, n.hasMyName):
			return nil, n.errWiped()
		default:
			return nil, n.saveIdentity(func(id *datadir.Identity) { id.Cluster = intro.Cluster })
		}
	}
	return obstacle, nil
}

func (n *Node) hasMyName(id string) bool { return datadir.NameOf(id) == n.cfg.Name }

func (n *Node) knowsMyName(intro introduction) bool {
	if len(intro.Members) > 0 {
		return slices.ContainsFunc(intro.Members, n.hasMyName)
	}
	return slices.ContainsFunc(intro.Founders, func(f datadir.Founder) bool { return n.hasMyName(f.ID) })
}

func (n *Node) errWiped() error {
	return fmt.Errorf("the cluster already has a member %[1]s, and %[2]s does not hold its data: "+
		"correct --id or --data, or run `kvd member remove %[1]s` and start this node with --join", n.cfg.Name, n.dir.Path)
}

// checkFounders refuses a --cluster or --join that does not describe the directory's cluster.
func (n *Node) checkFounders() error {
	id := n.identity.Load()
	known := map[string]bool{n.cfg.Name: true}
	for _, f := range id.Founders {
		known[datadir.NameOf(f.ID)] = true
	}
	for _, s := range n.servers() {
		known[datadir.NameOf(string(s.ID))] = true
	}
	for _, seed := range n.cfg.Founders {
		if !known[seed.Name] {
			return fmt.Errorf("--cluster names %s, but %s belongs to a cluster without it: add nodes with --join", seed.Name, n.dir.Path)
		}
	}
	return n.checkSeedsAgree(id.Cluster)
}

// checkSeedsAgree fails if the nodes that the flags name have a leader, and it
// is another cluster's. One stray node among them is no reason to stay down.
func (n *Node) checkSeedsAgree(cluster string) error {
	addrs := n.seedAddrs()
	strangers := make(chan string, len(addrs))
	for _, addr := range addrs {
		n.work.Go(func() {
			intro, err := n.hello(peer.Target{Addr: addr})
			if err != nil || intro.Cluster == cluster || intro.LeadingTerm == 0 || len(n.cfg.Join) == 0 && len(intro.Members) < 2 {
				addr = ""
			}
			strangers <- addr
		})
	}
	timeout := time.After(2 * tickInterval)
	for range addrs {
		select {
		case addr := <-strangers:
			if addr != "" {
				return fmt.Errorf("%s belongs to another cluster than the node at %s: correct --data, --cluster or --join", n.dir.Path, addr)
			}
		case <-timeout:
			return nil
		}
	}
	return nil
}

// seedAddrs returns the other nodes that the flags name.
func (n *Node) seedAddrs() []string {
	addrs := slices.Clone(n.cfg.Join)
	for _, seed := range n.cfg.Founders {
		if seed.Name != n.cfg.Name {
			addrs = append(addrs, seed.Addr)
		}
	}
	return addrs
}

func sortedSeeds(seeds []Seed) []Seed {
	return slices.SortedFunc(slices.Values(seeds), func(a, b Seed) int { return cmp.Compare(a.Name, b.Name) })
}

func formatSeeds(seeds []Seed) string {
	var entries []string
	for _, seed := range seeds {
		entries = append(entries, seed.Name+"="+seed.Addr)
	}
	return strings.Join(entries, ",")
}
