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
	storage  *storage
	meta     *raft.SnapshotMeta
	file     *os.File        // nil until the first write
	receiver *store.Receiver // fills file

	nextCheck int64 // how much must be stored before the next look at the room
}

func (k *snapshotSink) ID() string { return k.meta.ID }

func (k *snapshotSink) Write(data []byte) (int, error) {
	if k.file == nil {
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
	n, err := k.receiver.Write(data)
	k.storage.incomingBytes.Store(k.receiver.Stored())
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
	k.receiver = store.NewReceiver(file)
	return nil
}

// checkRoom fails once the disk can spare no more. Only the leader knows how
// much of the rest is free pages, so it checks the whole before it sends any.
func (k *snapshotSink) checkRoom() error {
	stored := k.receiver.Stored()
	if stored < k.nextCheck {
		return nil
	}
	k.nextCheck = stored + sinkCheckBytes
	if k.storage.room.receivable() > 0 {
		return nil
	}
	return fmt.Errorf("%w: the disk can spare only %d bytes", errNoRoomForSnapshot, stored)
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
	writeErr := k.receiver.Finish()
	syncErr := k.file.Sync()
	closeErr := k.file.Close()
	if err := errors.Join(writeErr, syncErr, closeErr); err != nil {
		return errors.Join(err, k.Cancel())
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
