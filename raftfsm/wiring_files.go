package raftfsm

import (
	"os"
	"time"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// fileParts are the parts of a Node that look after its files.
type fileParts struct {
	snapshotter *snapshotter
}

// openFiles opens raft's storage and the store, and checks that they fit together.
func (n *Node) openFiles() error {
	id := n.identity.load()
	var err error
	n.storage, err = openStorage(id.Prepared, storageConfig{
		dir:             n.dir,
		segmentBytes:    int64(segmentBytes),
		trailingBytes:   int64(trailingBytes),
		catchUpBytes:    catchUpBytes,
		writeLog:        n.disk.log.writer("log", n.cfg.OnSync),
		writeVotes:      n.disk.votes.writer("votes", nil),
		leadsVoters:     n.raft.leadsVoters,
		slowestFollower: n.followers.slowest,
		fatal:           n.fatal,
	})
	if err != nil {
		return err
	}
	options := store.Options{
		LayerBytes: failpoint.Tune("layer-bytes", 0),
		Now:        time.Now,
		Fatal:      n.cfg.Fatal,
		Commit:     n.disk.store.writer("store", n.cfg.OnSync),
	}
	n.machine, err = machine.Open(n.dir.StorePath(), options, n.ID(), id.Boots)
	if err != nil {
		return err
	}
	applied := uint64(n.Store().Position().Applied)
	n.applied.index.Store(applied)
	if id.Prepared {
		return n.storage.checkAgainstStore(applied)
	}
	err = n.storage.initialize(raftConfig(n.ID(), &n.cfg), id.Founders, applied)
	if err != nil {
		return err
	}
	return n.identity.update(func(id *datadir.Identity) { id.Prepared = true })
}

// connectFiles is the step of connectParts that makes the fileParts.
func (n *Node) connectFiles() {
	n.transport.exportStore = func() (*os.File, int64, error) { return exportStore(n.dir, n.Store()) }
	n.snapshotter = &snapshotter{
		raft:           n.raft,
		storage:        n.storage,
		applied:        &n.applied,
		installRefused: &n.transport.installRefused,
		propose:        n.proposer.proposeAndWait,
		logger:         n.cfg.Logger,
	}
}

// runFileParts starts the goroutines of the fileParts.
func (n *Node) runFileParts() {
	n.work.Go(func() { n.snapshotter.run(n.ctx) })
}

// quota returns the limit on live bytes that this node's next log entry carries.
func (n *Node) quota() int64 { return n.cfg.Quota }
