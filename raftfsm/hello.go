package raftfsm

import (
	"context"
	"slices"

	"github.com/hashicorp/raft"

	"kvd/internal/version"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

// introduction is what a node tells any caller that knows the cluster key. It travels as JSON.
type introduction struct {
	ID          string
	Cluster     string
	Seeds       []Seed // the node's --cluster flag
	Founders    []datadir.Founder
	Members     []string // ids, once raft runs
	LeadingTerm uint64   // 0 unless the node leads

	// The first release leaves out the rest.

	Newest   int    `json:",omitempty"` // the highest cluster version that the node speaks
	Restored bool   `json:",omitempty"` // it bootstrapped its cluster from a backup
	Run      uint64 `json:",omitempty"` // see machine.Header
	// Seen is about the node whose id came with the hello.
	Seen sighting `json:",omitzero"`
}

// introduce answers a hello.
func (n *Node) introduce(about string) introduction {
	id := n.identity.load()
	intro := introduction{
		ID:       n.ID(),
		Cluster:  id.Cluster,
		Seeds:    n.cfg.Founders,
		Founders: id.Founders,
		Newest:   version.Newest,
		Restored: id.Began == datadir.BeganRestored,
	}
	if !n.raft.hasStarted() {
		return intro
	}
	intro.Run = n.machine.Run()
	intro.LeadingTerm = n.leadership.leadingTerm()
	for _, s := range n.raft.servers() {
		intro.Members = append(intro.Members, string(s.ID))
	}
	if about != "" {
		intro.Seen = sighting{
			Boot: n.machine.ProgressOf(about).Boot,
			Held: n.followers.held(raft.ServerID(about)),
		}
	}
	return intro
}

// hello asks a node for its introduction. Unless about is empty, it also asks what
// the node has seen of the member with that id.
func hello(network *peer.Network, to peer.Target, about string) (introduction, error) {
	var intro introduction
	err := network.Exchange(to, network.DialTime(), func(c *peer.Conn) error {
		if err := c.Send(kindHello, []byte(about)); err != nil {
			return err
		}
		return c.ReceiveJSON(&intro)
	})
	return intro, err
}

// helloAll asks all the targets at once, and waits until they have answered or ctx
// ends. It returns their introductions in order, with zero for a target that gave none.
func helloAll(
	ctx context.Context, network *peer.Network, targets []peer.Target, about string,
) []introduction {
	type answer struct {
		target int
		intro  introduction
		err    error
	}
	answers := make(chan answer, len(targets))
	for i, to := range targets {
		// Nobody waits for this goroutine. It ends with its request, or with the network.
		go func() {
			intro, err := hello(network, to, about)
			answers <- answer{target: i, intro: intro, err: err}
		}()
	}
	intros := make([]introduction, len(targets))
	for range targets {
		select {
		case a := <-answers:
			if a.err == nil {
				intros[a.target] = a.intro
			}
		case <-ctx.Done():
			return intros
		}
	}
	return intros
}

// knownTargets returns the addresses of the seeds and of the members, each once.
// If this node has moved, its former address is among them.
func knownTargets(cfg *Config, servers []raft.Server) []peer.Target {
	addrs := cfg.seedAddrs()
	for _, s := range servers {
		addrs = append(addrs, string(s.Address))
	}
	slices.Sort(addrs)
	var targets []peer.Target
	for _, addr := range slices.Compact(addrs) {
		if addr != cfg.Addr {
			targets = append(targets, peer.Target{Addr: addr})
		}
	}
	return targets
}
