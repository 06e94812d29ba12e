package machine

import (
	"maps"
	"slices"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
	"kvd/internal/version"
	"kvd/session"
)

// state is the small part of the replicated state that lives in memory and is
// saved whole with each checkpoint.
type state struct {
	// version is the cluster's. It is also the version of the saved state's format.
	version int
	// progress is by origin. A node stays in it after it has left the cluster,
	// because one of its entries that was delayed could otherwise apply twice.
	progress   map[string]Progress
	treeWriter session.TreeWriter
	txnLocks   session.TxnLocks
	cluster    string          // its name
	slots      []Member        // a vacant slot is zero
	infos      map[string]Info // by origin
}

// Holders returns the progress of each origin that has transaction locks, waits
// for a file lock, or is staging a commit.
func (m *Machine) Holders() []Progress {
	isStaging := m.stagingOrigins()
	m.mu.Lock()
	defer m.mu.Unlock()
	hasTxns := m.txnLocks.Origins()
	var holders []Progress
	for origin, p := range m.progress {
		if hasTxns[origin] || m.treeWriter.HasWaiters(origin) || isStaging[origin] {
			holders = append(holders, p)
		}
	}
	return holders
}

// TxnLocks describes up to limit of the locks that transactions hold, and counts them all.
func (m *Machine) TxnLocks(limit int) (locks []session.TxnLock, total int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.txnLocks.List(limit)
}

// State encodes what the machine holds outside the store. Equal states give equal bytes.
func (m *Machine) State() []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return encodeState(&m.state)
}

// loadState replaces the state with a saved one, which is empty for a new store.
func (m *Machine) loadState(saved []byte) error {
	loaded, err := decodeState(saved)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = loaded
	return nil
}

func encodeState(s *state) []byte {
	buf := []byte{byte(s.version)}
	buf = codec.AppendUints(buf, uint64(len(s.progress)))
	for _, origin := range slices.Sorted(maps.Keys(s.progress)) {
		buf = appendProgress(buf, s.progress[origin])
	}
	buf = codec.AppendUints(buf, uint64(len(s.infos)))
	for _, origin := range slices.Sorted(maps.Keys(s.infos)) {
		buf = codec.AppendBytes(buf, origin)
		buf = appendInfo(buf, s.infos[origin])
	}
	buf = s.treeWriter.AppendState(buf)
	buf = s.txnLocks.AppendState(buf)
	buf = codec.AppendBytes(buf, s.cluster)
	return appendMembers(buf, s.slots)
}

func decodeState(saved []byte) (state, error) {
	s := state{version: version.First, progress: map[string]Progress{}, infos: map[string]Info{}}
	if len(saved) == 0 {
		return s, nil
	}
	in := codec.NewReader(saved)
	s.version = int(in.Byte())
	if err := fsutil.CheckVersion("the saved state", s.version, version.Newest); err != nil {
		return state{}, err
	}
	for range in.Count() {
		p := readProgress(&in)
		s.progress[p.Origin] = p
	}
	for range in.Count() {
		origin := in.Text()
		s.infos[origin] = readInfo(&in)
	}
	s.treeWriter.ReadState(&in)
	s.txnLocks.ReadState(&in)
	s.cluster = in.Text()
	s.slots = readMembers(&in)
	return s, in.Err()
}
