package raftfsm

import (
	"errors"
	"fmt"
	"os"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
	"kvd/store"
)

// sinkCheckBytes is how much of a snapshot is written between two looks at the room for it.
const sinkCheckBytes = 1 << 20

// A snapshotSink records a snapshot when it is closed. It is written to only
// when a leader sends its store; a local snapshot has no data.
//
// An error from the sink refuses the snapshot, and leaves the node as it was.
// Once the sink is closed there is no way back, so all checks are made here.
type snapshotSink struct {
	storage *storage
	meta    *raft.SnapshotMeta
	file    *os.File // nil until the first write

	size      int64 // of the whole store, as its first page says; 0 if that is damaged
	written   int64
	nextCheck int64 // the value of written at which to look at the room again
}

func (k *snapshotSink) ID() string { return k.meta.ID }

func (k *snapshotSink) Write(data []byte) (int, error) {
	if k.file == nil {
		k.size = store.ExportSize(data)
		if err := k.createFile(); err != nil {
			return 0, err
		}
	}
	if err := k.checkRoom(); err != nil {
		return 0, err
	}
	if err := failpoint.Hit("install/receiving"); err != nil {
		return 0, err
	}
	n, err := k.file.Write(data)
	k.written += int64(n)
	k.storage.incomingBytes.Store(k.written)
	return n, err
}

// createFile refuses a snapshot that the local log has reached already. After
// installing it, raft would drop the log, acknowledged entries included, and
// yet keep its old last index. The leader answers a refusal with a newer snapshot.
func (k *snapshotSink) createFile() error {
	_, last := k.storage.log.Bounds()
	if last >= k.meta.Index || k.storage.snapshotIndex() > k.meta.Index {
		return errors.New("the snapshot is not ahead of this node's log")
	}
	path := k.storage.dir.IncomingPath() + fsutil.TempSuffix
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	k.file = file
	return nil
}

// checkRoom fails unless the rest of the snapshot fits on the disk.
func (k *snapshotSink) checkRoom() error {
	if k.written < k.nextCheck {
		return nil
	}
	k.nextCheck = k.written + sinkCheckBytes
	room := k.storage.room.receivable()
	if room > 0 && room >= k.size-k.written {
		return nil
	}
	return fmt.Errorf("%w: it takes %d bytes, and the disk can spare %d",
		errNoRoomForSnapshot, k.size, room+k.written)
}

func (k *snapshotSink) Cancel() error {
	if k.file == nil {
		return nil
	}
	defer k.storage.incomingBytes.Store(0)
	_ = k.file.Close() // it may be closed already
	return os.Remove(k.file.Name())
}

// Close puts a received file in place before it writes the record, so that no
// crash leaves a record which the store cannot be brought up to.
func (k *snapshotSink) Close() error {
	if k.file != nil {
		if err := k.finishFile(); err != nil {
			return err
		}
	}
	return k.storage.recordSnapshot(k.meta)
}

func (k *snapshotSink) finishFile() error {
	defer k.storage.incomingBytes.Store(0)
	syncErr := k.file.Sync()
	closeErr := k.file.Close()
	if syncErr != nil || closeErr != nil {
		return errors.Join(syncErr, closeErr, k.Cancel())
	}
	if err := k.verifyFile(); err != nil {
		return errors.Join(err, k.Cancel())
	}
	if err := fsutil.Rename(k.file.Name(), k.storage.dir.IncomingPath()); err != nil {
		return err
	}
	return failpoint.Hit("install/received")
}

// verifyFile does not rely on the leader's check, which the first release does not make.
func (k *snapshotSink) verifyFile() error {
	pos, err := store.Verify(k.file.Name())
	if damage, ok := errors.AsType[*fsutil.DamageError](err); ok {
		// The error's own advice is to replace this node, which is sound.
		return fmt.Errorf("the store that the leader sent is damaged (%v): "+
			"make another node the leader with `kvd leader transfer`", damage.Cause)
	}
	if err != nil {
		return err
	}
	if uint64(pos.Applied) < k.meta.Index {
		return fmt.Errorf("the store that the leader sent ends at index %d, and should reach %d",
			pos.Applied, k.meta.Index)
	}
	return nil
}
