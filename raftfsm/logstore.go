package raftfsm

import (
	"errors"
	"slices"
	"sort"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
)

func (s *storage) FirstIndex() (uint64, error) {
	first, _ := s.log.Bounds()
	return first, nil
}

func (s *storage) LastIndex() (uint64, error) {
	_, last := s.log.Bounds()
	return last, nil
}

// GetLog also knows the term of the entry at which the snapshot ends, even if
// the log lacks that entry. A follower needs it to match the first append after
// an install, and raft does not look in the snapshot for it. The stand-in is
// never replicated, because a leader would need its predecessor for that.
func (s *storage) GetLog(index uint64, entry *raft.Log) error {
	err := s.log.Get(index, entry)
	if !errors.Is(err, raft.ErrLogNotFound) {
		s.stopOnError(err)
		return nil
	}
	meta := s.latestSnapshot()
	if meta == nil || meta.Index != index || index <= 1 {
		return err
	}
	*entry = raft.Log{Index: index, Term: meta.Term, Type: raft.LogNoop}
	return nil
}

// knowsTermOf reports whether an append can name index as its previous entry.
func (s *storage) knowsTermOf(index uint64) bool {
	err := s.GetLog(index, new(raft.Log))
	return err == nil || index == s.snapshotIndex()
}

func (s *storage) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs appends entries. On a leader it may return before they are durable,
// so that the leader syncs in parallel with its followers.
//
// Raft starts to replicate only when StoreLogs returns, so a write would
// otherwise pay for the leader's sync and then for a follower's. The danger is
// that raft counts the leader's copy towards the majority as soon as StoreLogs
// returns. An entry could then commit, and be acknowledged, with one durable
// copy too few. Three rules prevent that:
//
//   - transport.AppendEntries holds back each follower's acknowledgement until
//     the leader's own copy of those entries is durable. No entry commits without
//     such an acknowledgement, so by then every copy that raft counts is on disk.
//   - That argument needs a second voter. A sole voter commits on its own count,
//     and so syncs before it returns. So does any append with an entry that is not
//     a command, since a new configuration may leave the leader as the sole voter.
//   - A leader that is deposed during its sync may be sent the same entries by its
//     successor. Raft finds them in the log and acknowledges without writing, so
//     inbox.serveAppend also waits for the sync before it answers.
//
// If the leader crashes before its sync, followers may hold entries that it
// lacks. Those were not committed, and raft treats them like any others.
func (s *storage) StoreLogs(entries []*raft.Log) error {
	if err := s.checkRoom(entries); err != nil {
		return err
	}
	s.syncTerm()
	if !onlyCommands(entries) || !s.leadsVoters() {
		s.stopOnError(s.log.Append(entries))
		return nil
	}
	sync, err := s.log.Stage(entries)
	s.stopOnError(err)
	// The next append waits for this goroutine's sync, and so does closing the log.
	go func() { s.stopOnError(sync()) }()
	return nil
}

// checkRoom lets a follower refuse entries instead of stopping at a full disk.
// The leader sends them again, with growing pauses.
//
// Entries that replace dropped ones are always taken, because raft would go on
// believing in the dropped ones. So is a new configuration, which may be the
// one that makes the leader wait for this node.
func (s *storage) checkRoom(entries []*raft.Log) error {
	replacing := s.dropped.Swap(false)
	if replacing || !onlyCommands(entries) {
		return nil
	}
	var size int64
	for _, e := range entries {
		size += int64(len(e.Data))
	}
	return s.room.checkAppend(size)
}

func onlyCommands(entries []*raft.Log) bool {
	isOther := func(e *raft.Log) bool { return e.Type != raft.LogCommand }
	return !slices.ContainsFunc(entries, isOther)
}

// awaitSync returns once the entries that StoreLogs took, up to index, are durable.
func (s *storage) awaitSync(index uint64) error { return s.log.AwaitSync(index) }

// IsMonotonic makes raft drop the whole log after it installs a snapshot.
func (s *storage) IsMonotonic() bool { return true }

// noteInstall announces the DeleteRange with which raft drops the log after an
// install. Raft makes no such call if the log is empty.
func (s *storage) noteInstall() {
	_, last := s.log.Bounds()
	s.superseded.Store(last > 0)
}

// DeleteRange serves three purposes of raft's, and has to tell them apart:
//
//   - A follower drops a suffix that conflicts with the leader's log. Those
//     entries are uncommitted, so the range begins after the snapshot.
//   - A follower drops its whole log after it has installed a snapshot, which
//     noteInstall has announced.
//   - Any node trims a prefix after it has taken a snapshot.
//
// A drop is carried out exactly, while a trim is only permission to delete. That
// the range reaches the end of the log does not prove a drop. Raft trims from
// another goroutine, with a last index that may be out of date because a suffix
// was just dropped. Taking such a trim for a drop would empty the log while raft
// goes on believing in its entries.
func (s *storage) DeleteRange(from, to uint64) error {
	_, last := s.log.Bounds()
	if last == 0 {
		return nil
	}
	if to >= last {
		isDrop := from > s.snapshotIndex()
		if !isDrop {
			isDrop = s.superseded.Swap(false)
		}
		if isDrop {
			s.log.DropFrom(from)
			s.dropped.Store(true)
			return nil
		}
	}
	s.trim(to)
	s.stopOnError(failpoint.Hit("log/trimmed"))
	return nil
}

// trim deletes what need not be kept of the log before the entry at permitted,
// which a snapshot must cover.
func (s *storage) trim(permitted uint64) {
	s.trimming.Lock()
	defer s.trimming.Unlock()
	first, last := s.log.Bounds()
	if last == 0 || permitted == 0 {
		return
	}
	limit := s.trimLimit(first, last, min(permitted, last))
	s.trimmingBytes.Store(s.log.TrimmableBytes(limit))
	s.stopOnError(s.log.Trim(limit))
	s.trimmingBytes.Store(0)
}

// trimmableBytes returns the room that a snapshot of the whole log would free.
func (s *storage) trimmableBytes() int64 {
	first, last := s.log.Bounds()
	if last == 0 {
		return 0
	}
	inLog := s.log.TrimmableBytes(s.trimLimit(first, last, last))
	// A segment leaves the log before it leaves the disk.
	return inLog + s.trimmingBytes.Load()
}

// holdsDamage reports whether the log still has an entry that cannot be read.
func (s *storage) holdsDamage() bool {
	first, _ := s.log.Bounds()
	return first > 0 && first <= s.damagedIndex.Load()
}

// logToKeep returns trailingBytes and catchUpBytes, as far as the disk has room
// for them. A log with damage keeps nothing, to be rid of it before it is read.
func (s *storage) logToKeep() (trailing, catchUp int64) {
	if s.holdsDamage() {
		return 0, 0
	}
	trailing, catchUp = s.room.logRoom()
	return min(trailing, s.trailingBytes), min(catchUp, s.catchUpBytes)
}

// mustShrink reports whether the log should not wait for the next snapshot to be trimmed.
func (s *storage) mustShrink() bool {
	trailing, _ := s.room.logRoom()
	return s.holdsDamage() || trailing < s.log.BytesAfter(0)
}

// trimLimit returns the highest index that may go from a log that spans first
// to last, when raft permits a trim up to permitted.
func (s *storage) trimLimit(first, last, permitted uint64) uint64 {
	// keeping returns the highest index that has at least so many bytes after it.
	keeping := func(bytes int64) uint64 {
		count := sort.Search(int(last-first+1), func(i int) bool {
			return s.log.BytesAfter(first+uint64(i)) < bytes
		})
		return first - 1 + uint64(count)
	}
	trailing, catchUp := s.logToKeep()
	forFollowers := max(s.slowestFollower(), keeping(catchUp))
	// The snapshot's own entry stays: a follower that installs it must be told that entry's term.
	return min(permitted-1, keeping(trailing), forFollowers)
}
