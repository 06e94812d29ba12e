package machine

import (
	"maps"
	"slices"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
	"kvd/session"
)

const stateVersion = 1

// state is the small part of the replicated state that lives in memory and is
// saved whole with each checkpoint.
type state struct {
	// progress outlives membership, or a removed node's delayed entry could apply twice.
	progress map[string]Progress
	files    session.Files
	locks    session.TxnLocks
	cluster  string
	slots    []Member // a vacant one is zero
	infos    map[string]Info
}

// Holders returns the progress of each origin that has locks or waiters.
func (m *Machine) Holders() (holders []Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	locking := m.locks.Origins()
	for origin, p := range m.progress {
		if locking[origin] || m.files.HasWaiters(origin) {
			holders = append(holders, p)
		}
	}
	return holders
}

// TxnLocks describes up to limit of the locks that transactions hold, and counts them all.
func (m *Machine) TxnLocks(limit int) (locks []session.TxnLock, total int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.locks.List(limit)
}

// State encodes what the machine holds outside the store. Equal states give equal bytes.
func (m *Machine) State() []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	buf := codec.AppendUints([]byte{stateVersion}, uint64(len(m.progress)))
	for _, origin := range slices.Sorted(maps.Keys(m.progress)) {
		buf = m.progress[origin].append(buf)
	}
	buf = codec.AppendUints(buf, uint64(len(m.infos)))
	for _, origin := range slices.Sorted(maps.Keys(m.infos)) {
		buf = m.infos[origin].append(appendTexts(buf, origin))
	}
	buf = m.locks.AppendState(m.files.AppendState(buf))
	buf = codec.AppendUints(appendTexts(buf, m.cluster), uint64(len(m.slots)))
	for _, member := range m.slots {
		buf = appendTexts(buf, member.ID, member.Name)
	}
	return buf
}

// adopt replaces the state with a saved one. A new store has saved none.
func (m *Machine) adopt(saved []byte) error {
	next := state{progress: map[string]Progress{}, infos: map[string]Info{}}
	if len(saved) > 0 {
		if err := next.read(saved); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = next
	return nil
}

func (s *state) read(saved []byte) error {
	in := codec.NewReader(saved)
	if err := fsutil.CheckVersion("the saved state", int(in.Byte()), stateVersion); err != nil {
		return err
	}
	for range in.Count() {
		p := readProgress(&in)
		s.progress[p.Origin] = p
	}
	for range in.Count() {
		origin := in.Text()
		s.infos[origin] = readInfo(&in)
	}
	s.files.ReadState(&in)
	s.locks.ReadState(&in)
	members := readSetMembers(&in)
	s.cluster, s.slots = members.Cluster, members.Members
	return in.Err()
}
