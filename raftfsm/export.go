package raftfsm

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/store"
)

// exporter sends the store to backups and to followers, straight from its file.
type exporter struct {
	ctx     context.Context // ends when the node closes
	self    string
	store   *store.Store
	damage  *storeDamage
	reports *diskReports
	servers func() []raft.Server
	// canCheckpoint reports whether the disk has room for a checkpoint.
	canCheckpoint func() bool
	// transfer makes the named voter the leader.
	transfer func(ctx context.Context, name string) error
	logger   *slog.Logger
}

// export passes the verified store to send, and takes note of any damage.
func (e *exporter) export(ctx context.Context, send sendFunc) error {
	export, err := e.store.OpenExport(ctx)
	e.damage.note(err)
	if err != nil {
		return err
	}
	defer export.Close()
	err = send(export, export.Size())
	if err != nil {
		e.damage.note(err)
	}
	return err
}

// backup writes a backup of everything that the store has applied. See Node.Backup.
func (e *exporter) backup(ctx context.Context, begin func(size int64) io.Writer) error {
	applied := e.store.Position().Applied
	if e.store.Durable() < applied && !e.canCheckpoint() {
		return fmt.Errorf("%w: the disk has no room for the checkpoint that a backup begins with; "+
			"use another node, or stop this one and use `kvd backup --data`", kverr.ErrFull)
	}
	if err := e.store.Sync(applied); err != nil {
		return err
	}
	return e.export(ctx, func(file io.Reader, size int64) error {
		out := begin(datadir.BackupSize(size))
		return datadir.WriteBackup(out, file, size)
	})
}

// exportTo implements installSource.exportTo.
func (e *exporter) exportTo(follower raft.Server, send sendFunc) error {
	size := e.store.Usage().UsedBytes
	report, ok := e.reports.fetch(follower)
	if ok && report.Receivable < size {
		return fmt.Errorf("%w: it takes %d bytes, and the disk of %s can spare %d",
			errNoRoomForSnapshot, size, nameOf(follower), report.Receivable)
	}
	err := e.export(e.ctx, send)
	if isDamage(err) {
		e.handOver(follower)
	}
	return err
}

// handOver passes leadership to a voter that can send the follower a sound
// store. If there is none, this node goes on leading, so that voters which are
// all damaged do not pass it round for ever.
func (e *exporter) handOver(follower raft.Server) {
	for _, s := range e.servers() {
		if s.Suffrage != raft.Voter || s.ID == follower.ID || string(s.ID) == e.self {
			continue
		}
		report, _ := e.reports.fetch(s) // the first release gives none, and is worth a try
		if report.Damaged {
			continue
		}
		if err := e.transfer(e.ctx, nameOf(s)); err != nil {
			continue
		}
		e.logger.Warn("gave up leadership, as a follower needs a store that is not damaged",
			"follower", nameOf(follower), "to", nameOf(s))
		return
	}
}

// Backup writes a backup that holds every write acknowledged before the call.
// begin is told its size before the first byte, and returns where to write it.
// A store that is damaged fails the backup before that.
func (n *Node) Backup(ctx context.Context, begin func(size int64) io.Writer) error {
	if err := n.Confirm(ctx); err != nil {
		return err
	}
	return n.exporter.backup(ctx, begin)
}
