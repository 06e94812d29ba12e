package datadir

import (
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"kvd/internal/version"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/wal"
	"kvd/session"
	"kvd/store"
)

// Salvaged says what Salvage has saved, and what it has not. Its texts are for a person.
type Salvaged struct {
	store.Position
	// Damage has a line for each damaged file, whether or not that cost anything.
	Damage []string
	// Dropped has a line for each thing that the damage has cost, or may have.
	Dropped []string
}

// Salvage makes a store file at storePath out of all that can be read in the
// directory of a stopped node. It writes nothing in that directory.
//
// A node does not record how much of its log is committed, so the store
// reflects all of it. It may therefore include writes that were never
// acknowledged, and it lacks those that never reached this node. Entries apply
// only in order, so a damaged one that the store lacks takes all later ones with it.
func Salvage(path, storePath string) (Salvaged, error) {
	d, err := openToRead(path)
	if err != nil {
		return Salvaged{}, err
	}
	defer d.Close()
	s := &salvage{dir: d, storePath: storePath, log: &wal.Survey{}}
	if err := s.inspectLog(); err != nil {
		return Salvaged{}, err
	}
	defer s.log.Close()
	if err := s.prepareStore(); err != nil {
		return Salvaged{}, err
	}
	if err := s.replay(); err != nil {
		return Salvaged{}, fmt.Errorf("%w; to save the store alone, move %s away", err, d.LogPath())
	}
	s.reportLog()
	return s.Salvaged, store.Compact(storePath)
}

// A salvage is one run of Salvage.
type salvage struct {
	Salvaged
	dir       *Dir
	storePath string
	log       *wal.Survey // empty if raft has never run in the directory
	// snapshotIndex is how far the store had once got, if the votes file tells.
	snapshotIndex uint64
	// lastEntry is the last log entry that the saved store reflects.
	lastEntry uint64
	// lostRecords is set if the store lacks records that the log's entries may depend on.
	lostRecords bool
	// lostUnversioned is set if it lacks unversioned entries, such as those of sessions.
	lostUnversioned bool
}

// noteDamage reports err if it is damage, and returns any other error.
func (s *salvage) noteDamage(err error) error {
	damage, ok := asDamage(err)
	if !ok {
		return err
	}
	s.Damage = append(s.Damage, damage.Summary())
	return nil
}

func (s *salvage) dropped(format string, args ...any) {
	s.Dropped = append(s.Dropped, fmt.Sprintf(format, args...))
}

func (s *salvage) inspectLog() error {
	started, identityErr := s.dir.hasStarted()
	if err := s.noteDamage(identityErr); err != nil || !started {
		return err
	}
	// Nothing in the votes file goes into a backup, so no trouble with it is an obstacle.
	votes, votesErr := s.dir.inspectVotes()
	_ = s.noteDamage(votesErr)
	s.snapshotIndex = votes.snapshotIndex

	log, err := wal.Inspect(s.dir.LogPath())
	if err != nil {
		return err
	}
	s.log = log
	for _, damage := range log.Damage {
		s.Damage = append(s.Damage, damage.Summary())
	}
	return nil
}

// replay applies the entries that the store lacks, as far as the log is unbroken.
func (s *salvage) replay() (err error) {
	m, err := machine.Open(s.storePath, store.Options{}, "", 0)
	if err != nil {
		return err
	}
	// Closing the store is what saves the entries, so its error counts.
	defer func() { err = errors.Join(err, m.Store().Close()) }()

	applied := uint64(m.Store().Position().Applied)
	last := s.log.Reach(applied)
	s.lastEntry = last
	if err := s.repairSessions(m); err != nil {
		return err
	}
	for index := applied + 1; index <= last; index++ {
		entry, err := s.log.Get(index)
		if err != nil {
			return fmt.Errorf("log entry %d: %w", index, err)
		}
		if _, err := m.Apply([]machine.Entry{EntryOf(&entry)}); err != nil {
			return err
		}
	}
	if s.lostRecords && last > applied {
		s.dropped("any effect of log entries %d to %d that depended on the dropped records: "+
			"a conditional write may have failed, and later revisions may differ", applied+1, last)
	}
	s.Position = m.Store().Position()
	return nil
}

// repairSessions mends the index of sessions if the store has lost anything. Without
// that, the restored cluster could take plain files for sessions, and let them expire.
func (s *salvage) repairSessions(m *machine.Machine) error {
	lostAny := s.lostRecords || s.lostUnversioned
	if !lostAny || m.Version() < version.PlainFiles {
		return nil
	}
	index := m.Store().Position().Applied
	if uint64(index) == s.lastEntry {
		index++ // a store saves its changes only if its index moves on
	}
	return m.Store().Update(index, func(b *store.Batch) error {
		session.RepairIndex(b)
		return nil
	})
}

// reportLog says which entries were left out.
func (s *salvage) reportLog() {
	next := s.lastEntry + 1
	switch last := max(s.log.Last(), s.snapshotIndex); {
	case last >= next && s.log.EndUnknown:
		s.dropped("log entries %d to %d and any later ones, with all writes after revision %d",
			next, last, s.Rev)
	case last >= next:
		s.dropped("log entries %d to %d, with all writes after revision %d", next, last, s.Rev)
	case s.log.EndUnknown && len(s.log.Damage) == 0:
		s.dropped("any log entries from %d on: the last append is unfinished, "+
			"as after a crash, or damaged", next)
	case s.log.EndUnknown:
		s.dropped("any log entries from %d on, with any writes after revision %d", next, s.Rev)
	}
}

// EntryOf returns what the state machine sees of a raft entry. Raft's own
// entries, such as configurations, only advance the index.
func EntryOf(log *raft.Log) machine.Entry {
	entry := machine.Entry{Index: store.Index(log.Index), Term: log.Term}
	if log.Type == raft.LogCommand {
		entry.Data = log.Data
	}
	return entry
}
