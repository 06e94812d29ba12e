package raftfsm

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/peer"
)

// A snapshot that failed is followed by a pause, which doubles while they keep
// failing. The first gives the snapshotter time to replace one that was refused.
const (
	firstInstallPause   = time.Second
	longestInstallPause = 30 * time.Second
)

var errNoRoomForSnapshot = errors.New("no room for a snapshot")

// A sendFunc sends a store file of the given size.
type sendFunc = func(file io.Reader, size int64) error

// installSource is the part of the transport that only sending a snapshot needs.
type installSource struct {
	// exportTo calls send with the store, unless that is damaged or the follower
	// is known to have no room for it.
	exportTo func(follower raft.Server, send sendFunc) error
	// installRefused is set when a follower refuses a snapshot. The snapshotter clears it.
	installRefused atomic.Bool
	installPauses  installPauses
}

// InstallSnapshot sends the store in place of raft's empty snapshot data.
func (t *transport) InstallSnapshot(
	id raft.ServerID, addr raft.ServerAddress,
	req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader,
) error {
	err := t.install(raft.Server{ID: id, Address: addr}, req, resp)
	if isRefusal(err) {
		t.installRefused.Store(true)
	}
	pause := t.installPauses.after(id, err)
	if pause > 0 {
		_ = sleep(t.ctx, pause) // err is returned either way
	}
	return err
}

// install exports the store only once the follower is connected, as that is costly.
func (t *transport) install(
	follower raft.Server, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse,
) error {
	var conn *peer.Conn
	err := t.retryWhileLeading(follower.ID, req.Term, func() (err error) {
		conn, err = t.network.Dial(targetOf(follower.ID, follower.Address))
		return err
	})
	if err != nil {
		return err
	}
	defer t.network.Hangup(conn)

	t.followers.set(follower.ID, followerState{index: req.LastLogIndex, installing: true})
	defer t.followers.set(follower.ID, followerState{index: req.LastLogIndex})
	if !t.log.knowsTermOf(req.LastLogIndex) {
		// Raft will try again with the newest snapshot.
		return errors.New("the log was trimmed past the snapshot while the follower was away")
	}
	return t.exportTo(follower, func(file io.Reader, size int64) error {
		req.Size = size
		return sendSnapshot(conn, req, resp, file)
	})
}

// installPauses spaces the attempts to send a snapshot that keeps failing, as
// each reads the whole store. Raft's own pauses start at 10 ms.
type installPauses struct {
	mu   sync.Mutex
	last map[raft.ServerID]time.Duration
}

// after returns the pause that should follow an attempt with the outcome err.
func (p *installPauses) after(id raft.ServerID, err error) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case errors.Is(err, errNoRoomForSnapshot):
		return firstInstallPause // nothing was read or sent
	case isRefusal(err) || isDamage(err) || errors.Is(err, kverr.ErrFull):
		if p.last == nil {
			p.last = map[raft.ServerID]time.Duration{}
		}
		p.last[id] = min(max(2*p.last[id], firstInstallPause), longestInstallPause)
		return p.last[id]
	default:
		delete(p.last, id)
		return 0
	}
}
