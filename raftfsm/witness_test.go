package raftfsm

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
	"kvd/raftfsm/peer"
)

// With a long election timeout, a call through a firewall fails only after the leader has
// given the append up. It would send that again on a new connection, and be asked again.
func TestAppendDoesNotWaitOutAQuestionToASilentLeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newStorageRig(t)
		testutil.Must(t, r.StoreLogs(commands(1, 3, 2)))
		answers := make(chan Answer)
		var stopped error
		w := &witness{
			ctx:       t.Context(),
			raft:      &fakeRaft{},
			storage:   r.storage,
			applied:   &appliedPosition{},
			followers: &followerTable{},
			askLeader: func(raft.Server, question) Answer { return <-answers },
			fatal:     func(err error) { stopped = err },
		}
		seen := make(chan struct{})
		go func() {
			w.see(&peer.Conn{}, &raft.AppendEntriesRequest{Term: 2, PrevLogEntry: 3})
			close(seen)
		}()
		select {
		case <-seen:
		case <-time.After(appendTime):
			t.Error("the append waits for longer than its leader does")
		}

		answers <- Answer{Body: []byte(lacksEntry)}
		synctest.Wait()
		if stopped == nil {
			t.Error("a late answer did not stop the node")
		}
	})
}
