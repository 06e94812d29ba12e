package service

import "kvd/store"

// ClusterID names the history to which this node's revisions belong. All members have
// the same, and a cluster that was restored or founded again has another.
func (r Reader) ClusterID() string { return r.service.node.ClusterID() }

// QuorumRevision gives done a revision that no acknowledged write has passed. It asks
// a quorum even if reads are local, so it tells a node that lags from a cluster that
// has lost writes.
func (r Reader) QuorumRevision(done func(store.Revision, error)) {
	r.service.node.Linearize(func(err error) {
		if err != nil {
			done(0, err)
			return
		}
		done(r.service.revision(), nil)
	})
}
