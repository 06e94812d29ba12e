package raftfsm

import (
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// fileParts are the parts of a Node that look after its files.
type fileParts struct {
	snapshotter *snapshotter
	exporter    *exporter
	scrubber    *scrubber
	damage      *storeDamage
	room        *roomWatch
	gate        *writeGate
	roomKeeper  *roomKeeper
}

// openFiles opens raft's storage and the store, and checks that they fit together.
func (n *Node) openFiles() error {
	id := n.identity.load()
	space := measureDisk(n.dir.Path)
	var err error
	n.storage, err = openStorage(id.Prepared, storageConfig{
		dir:             n.dir,
		segmentBytes:    space.fit(segmentBytes),
		trailingBytes:   int64(trailingBytes),
		catchUpBytes:    catchUpBytes,
		writeLog:        n.disk.log.writer("log", n.cfg.OnSync),
		writeVotes:      n.disk.votes.writer("votes", nil),
		leadsVoters:     n.raft.leadsVoters,
		slowestFollower: n.followers.slowest,
		room:            nodeRoom{n},
		fatal:           n.fatal,
	})
	if err != nil {
		return err
	}
	writeStore := n.disk.store.writer("store", n.cfg.OnSync)
	options := store.Options{
		LayerBytes:   int(space.fit(failpoint.Tune("layer-bytes", store.DefaultLayerBytes))),
		Now:          time.Now,
		Slow:         n.slow.view,
		PinnedBytes:  n.cfg.Quota / 2,
		Fatal:        n.cfg.Fatal,
		OnCheckpoint: n.cfg.OnHeavyWork,
		ShortOfRoom:  func() bool { return n.room.measure().shouldReclaim() },
		Commit: func(commit func() error) error {
			n.room.limitExports()
			return writeStore(commit)
		},
	}
	n.machine, err = machine.Open(n.dir.StorePath(), options, n.ID(), n.Boot())
	if err != nil {
		return err
	}
	applied := uint64(n.Store().Position().Applied)
	n.applied.index.Store(applied)
	n.room = &roomWatch{
		storage: n.storage,
		store:   n.Store(),
		applied: &n.applied,
		logger:  n.cfg.Logger,
	}
	n.room.measure()
	if id.Prepared {
		return n.storage.checkAgainstStore(applied)
	}
	err = n.storage.initialize(raftConfig(n.ID(), &n.cfg), id.Founders, applied)
	if err != nil {
		return err
	}
	return n.identity.update(func(id *datadir.Identity) { id.Prepared = true })
}

// nodeRoom is the storageRoom of a running node.
type nodeRoom struct{ *Node }

func (n nodeRoom) logRoom() (trailing, catchUp int64) { return n.room.recent().logRoom() }

func (n nodeRoom) receivable() int64 { return n.room.measure().receivable() }

func (n nodeRoom) checkAppend(size int64) error {
	if !n.raft.hasStarted() || n.raft.State() != raft.Follower {
		return nil
	}
	return n.room.checkAppend(size, isVoter(n.raft.servers(), n.ID()))
}

// connectFiles is the step of connectParts that makes the fileParts.
func (n *Node) connectFiles() {
	n.damage = &storeDamage{logger: n.cfg.Logger}
	n.connectRoom()
	n.exporter = &exporter{
		ctx:           n.ctx,
		self:          n.ID(),
		store:         n.Store(),
		damage:        n.damage,
		reports:       n.roomKeeper.reports,
		servers:       n.raft.servers,
		canCheckpoint: n.room.canCheckpoint,
		transfer:      n.TransferLeadership,
		logger:        n.cfg.Logger,
	}
	n.transport.exportTo = n.exporter.exportTo
	n.scrubber = &scrubber{
		store:   n.Store(),
		storage: n.storage,
		applied: &n.applied,
		damage:  n.damage,
		logger:  n.cfg.Logger,
	}
	n.snapshotter = &snapshotter{
		raft:           n.raft,
		storage:        n.storage,
		applied:        &n.applied,
		bytes:          n.room.recent().fit(snapshotBytes),
		hasRoom:        n.room.canCheckpoint,
		installRefused: &n.transport.installRefused,
		propose:        n.proposer.proposeAndWait,
		logger:         n.cfg.Logger,
	}
}

func (n *Node) connectRoom() {
	n.gate = newWriteGate(n.proposer.propose)
	n.roomKeeper = &roomKeeper{
		self:    raft.Server{ID: raft.ServerID(n.ID())},
		servers: n.raft.servers,
		log:     n.storage.log,
		local:   n.room,
		gate:    n.gate,
		reports: &diskReports{
			ask:     n.gatherer.ask,
			spawn:   n.work.Go,
			arrived: n.gate.stale,
			members: map[raft.ServerID]*memberDisk{},
		},
	}
	// Raft has not started, so the members are not known yet.
	n.gate.update(func() clusterRoom { return n.roomKeeper.measure(nil) })
	n.AnswerTo(diskTopic, n.answerDiskTopic)
}

// runFileParts starts the goroutines of the fileParts.
func (n *Node) runFileParts() {
	n.work.Go(func() { n.snapshotter.run(n.ctx) })
	n.work.Go(func() { n.roomKeeper.run(n.ctx) })
	n.work.Go(func() { n.gate.run(n.ctx) })
	n.work.Go(func() { n.scrubber.run(n.ctx) })
}
