package raftfsm

import (
	"sync"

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

	Newest int `json:",omitempty"` // the highest cluster version that the node speaks
}

// hello asks a node for its introduction.
func hello(network *peer.Network, to peer.Target) (introduction, error) {
	var intro introduction
	err := network.Exchange(to, network.DialTime(), func(c *peer.Conn) error {
		if err := c.Send(kindHello); err != nil {
			return err
		}
		return c.ReceiveJSON(&intro)
	})
	return intro, err
}

// helloAll asks all the targets at once. For one that does not answer it returns zero.
func helloAll(network *peer.Network, targets []peer.Target) []introduction {
	intros := make([]introduction, len(targets))
	var asking sync.WaitGroup
	for i, to := range targets {
		asking.Go(func() {
			intro, err := hello(network, to)
			if err == nil {
				intros[i] = intro
			}
		})
	}
	asking.Wait()
	return intros
}
