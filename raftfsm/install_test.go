package raftfsm

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
)

func startInstaller(t *testing.T) *transportRig {
	r := startTransport(t)
	r.exportTo = r.export
	return r
}

func (r *transportRig) export(_ raft.Server, send sendFunc) error {
	return send(bytes.NewReader(r.store), int64(len(r.store)))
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
	r.exportTo = func(raft.Server, sendFunc) error {
		t.Error("the store was exported")
		return io.EOF
	}
	if err := <-r.startInstall(new(raft.InstallSnapshotResponse)); err == nil {
		t.Error("the install succeeded")
	}
}

func TestSnapshotsThatKeepFailingAreSentLessAndLessOften(t *testing.T) {
	var pauses installPauses
	var got []time.Duration
	refused := &refusal{text: "damaged"}
	for _, outcome := range append(slices.Repeat([]error{refused}, 7), nil, refused) {
		got = append(got, pauses.after("follower", outcome)/time.Second)
	}
	if want := []time.Duration{1, 2, 4, 8, 16, 30, 30, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("the pauses are %d seconds, want %d", got, want)
	}
}
