package raftfsm

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
)

func startInstaller(t *testing.T) *transportRig {
	r := startTransport(t)
	r.exportStore = r.export
	return r
}

func (r *transportRig) export() (*os.File, int64, error) {
	path := filepath.Join(r.t.TempDir(), "store")
	if err := os.WriteFile(path, r.store, 0o600); err != nil {
		return nil, 0, err
	}
	file, err := os.Open(path)
	return file, int64(len(r.store)), err
}

func (r *transportRig) startInstall(resp *raft.InstallSnapshotResponse) <-chan error {
	req := &raft.InstallSnapshotRequest{Term: 2, LastLogIndex: 50}
	return inBackground(func() error {
		return r.InstallSnapshot(r.follower.ID, r.follower.Address, req, resp, nil)
	})
}

func TestSnapshotArrivesWholeWhileItsLogIsKept(t *testing.T) {
	r := startInstaller(t)
	r.store = bytes.Repeat([]byte("seven b"), chunkBytes/2) // three and a half chunks
	var resp raft.InstallSnapshotResponse
	result := r.startInstall(&resp)
	rpc := receive(t, "the snapshot", r.inbox.rpcs)
	if state := r.followers.get(r.follower.ID); !state.installing || state.index != 50 {
		t.Errorf("during the install the follower is recorded as %+v", state)
	}
	data := testutil.Value(io.ReadAll(rpc.Reader))
	size := rpc.Command.(*raft.InstallSnapshotRequest).Size
	if !bytes.Equal(data, r.store) || size != int64(len(r.store)) {
		t.Errorf("%d bytes arrived and %d were announced, want %d", len(data), size, len(r.store))
	}
	rpc.Respond(&raft.InstallSnapshotResponse{Term: 2, Success: true}, nil)
	testutil.Must(t, receive(t, "the response", result))
	if !resp.Success || r.installRefused.Load() || r.followers.get(r.follower.ID).installing {
		t.Errorf("the install is not recorded as a success: %+v", resp)
	}
}

func TestRefusedSnapshotAsksForANewerOne(t *testing.T) {
	r := startInstaller(t)
	r.stop() // cuts short the wait for the newer snapshot
	result := r.startInstall(new(raft.InstallSnapshotResponse))
	rpc := receive(t, "the snapshot", r.inbox.rpcs)
	testutil.Value(io.ReadAll(rpc.Reader))
	rpc.Respond(nil, errors.New("not ahead"))
	err := receive(t, "the refusal", result)
	if !isRefusal(err) || !r.installRefused.Load() {
		t.Errorf("got %v, and installRefused is %t", err, r.installRefused.Load())
	}
}

func TestSnapshotThatTheLogNoLongerContinuesIsNotSent(t *testing.T) {
	r := startInstaller(t)
	r.leaderLog.trimmed = true
	r.exportStore = func() (*os.File, int64, error) {
		t.Error("the store was exported")
		return nil, 0, io.EOF
	}
	if err := <-r.startInstall(new(raft.InstallSnapshotResponse)); err == nil {
		t.Error("the install succeeded")
	}
}
