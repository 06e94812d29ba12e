package raftfsm

import (
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/peer"
)

// refusedInstallWait gives the snapshotter time to replace a snapshot that was refused.
const refusedInstallWait = time.Second

// installSource is the part of the transport that only sending a snapshot needs.
type installSource struct {
	// exportStore returns a copy of the store, and its size.
	exportStore func() (*os.File, int64, error)
	// installRefused is set when a follower refuses a snapshot. The snapshotter clears it.
	installRefused atomic.Bool
}

// InstallSnapshot sends a copy of the store in place of raft's empty snapshot
// data. Copying is costly, so it begins only once the follower is connected.
func (t *transport) InstallSnapshot(
	id raft.ServerID, addr raft.ServerAddress,
	req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader,
) error {
	var conn *peer.Conn
	err := t.retryWhileLeading(id, req.Term, func() (err error) {
		conn, err = t.network.Dial(targetOf(id, addr))
		return err
	})
	if err != nil {
		return err
	}
	defer t.network.Hangup(conn)

	t.followers.set(id, followerState{index: req.LastLogIndex, installing: true})
	defer t.followers.set(id, followerState{index: req.LastLogIndex})
	if !t.log.knowsTermOf(req.LastLogIndex) {
		// Raft will try again with the newest snapshot.
		return errors.New("the log was trimmed past the snapshot while the follower was away")
	}
	file, size, err := t.exportStore()
	if err != nil {
		return err
	}
	defer file.Close()
	req.Size = size
	err = sendSnapshot(conn, req, resp, file)
	if isRefusal(err) {
		t.installRefused.Store(true)
		_ = sleep(t.ctx, refusedInstallWait) // the refusal is returned either way
	}
	return err
}
