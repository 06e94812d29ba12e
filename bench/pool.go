package main

import (
	"context"
)

// A placement lists the nodes that take connections in turn, counted from the leader.
type placement struct {
	name  string
	nodes []int
}

var (
	onLeader    = placement{"leader", []int{0}}
	onFollower  = placement{"follower", []int{1}}
	onFollowers = placement{"followers", []int{1, 2}}
	spread      = placement{"spread", []int{0, 1, 2}}
)

// A pool is the connections of one workload.
type pool []conn

// connect opens one connection per caller, up to maxConnections, and at least one to
// each node of the placement.
func (c *cluster) connect(
	ctx context.Context, at placement, callers int, dial dialer,
) (pool, error) {
	leader, _, err := c.leader(ctx)
	if err != nil {
		return nil, err
	}
	var p pool
	for i := range min(max(callers, len(at.nodes)), maxConnections) {
		node := (leader + at.nodes[i%len(at.nodes)]) % nodeCount
		conn, err := dial(ctx, c.hosts[node])
		if err != nil {
			p.close()
			return nil, err
		}
		p = append(p, conn)
	}
	return p, nil
}

type dialer func(ctx context.Context, host string) (conn, error)

func (p pool) at(i int) conn { return p[i%len(p)] }

// of returns a function that gives the connection for a caller's next request. A lone
// caller uses all the connections in turn, and any other stays with one.
func (p pool) of(caller, callers int) func() conn {
	return func() conn {
		if callers == 1 {
			caller++
		}
		return p.at(caller)
	}
}

func (p pool) close() {
	for _, conn := range p {
		conn.close()
	}
}
