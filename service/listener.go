package service

import (
	"fmt"

	"kvd/internal/kverr"
	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/watch"
)

// listener is the service as the node's raftfsm.Listener. It passes what the
// node applies on to those who wait for it: watches, subscribers and lock requests.
type listener Service

func (l *listener) Opened(n *raftfsm.Node) {
	l.node = n
	l.hub = watch.NewHub(n.Store())
	l.tickets.init(n.Boot())
}

func (l *listener) Applied(fx *machine.Effects) {
	l.hub.Publish(fx.Events, fx.Rev)
	for _, notice := range fx.Notices {
		l.topics.deliver(notice)
	}
	for _, outcome := range fx.Outcomes {
		if outcome.Origin == l.node.ID() {
			l.tickets.resolve(outcome.ID, outcome.Rev, outcome.Err)
		}
	}
	for _, job := range fx.EndedJobs {
		l.jobWaits.end(job)
	}
	if fx.LeftJobs {
		(*Service)(l).wakeJobs()
	}
}

// Restored follows a snapshot, which brings state and no effects. Watches can
// read what they missed from the history. Topics and lock grants are not kept there.
func (l *listener) Restored(rev store.Revision) {
	l.hub.SnapshotInstalled(rev)
	l.jobWaits.abandonAll()
	l.topics.reportGap()
	l.tickets.abandonAll(fmt.Errorf("%w: this node fell too far behind to tell", kverr.ErrUnknown))
}

// CutOff ends every wait once the node has no leader, so that clients move to
// another node and do not take silence for "nothing has changed". Patient waits
// start again when the outage ends, so that begins first and ends last.
func (l *listener) CutOff(cutOff bool) {
	if cutOff {
		l.outage.begin(l.ctx, l.cfg.OutageWait)
	}
	l.cutOff.Store(cutOff)
	l.jobWaits.setCutOff(cutOff)
	if !cutOff {
		l.hub.Fail(nil)
		l.outage.end()
		return
	}
	l.hub.Fail(errCutOff)
	l.topics.reportGap()
	l.tickets.abandonAll(fmt.Errorf("%w: this node lost its leader during the wait", kverr.ErrUnknown))
}
