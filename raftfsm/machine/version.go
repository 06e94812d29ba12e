package machine

import (
	"kvd/internal/codec"
	"kvd/internal/version"
	"kvd/session"
	"kvd/store"
)

// RaiseVersion raises the cluster's version. It must be in an entry of that
// version, which may be logged only once every member speaks it.
//
// A version may add commands, and change the outcome of old ones. Code that does
// so looks at state.version, so that old entries replay as they first applied.
type RaiseVersion int

// Append implements Command.
func (c RaiseVersion) Append(buf []byte) []byte {
	buf = append(buf, kindRaiseVersion)
	return codec.AppendUints(buf, uint64(c))
}

// Needs implements LaterCommand.
func (c RaiseVersion) Needs() int { return int(c) }

// A LaterCommand is a command that the first version does not have.
type LaterCommand interface {
	Command
	// Needs returns the lowest version of an entry that may hold the command.
	Needs() int
}

// raiseVersion applies a RaiseVersion. The version never falls.
func (m *Machine) raiseVersion(b *store.Batch, h *Header, in *codec.Reader) {
	raised := in.Uint()
	if raised > uint64(h.Version) {
		in.Fail()
		return
	}
	m.version = max(m.version, int(raised))
	if m.version >= version.PlainFiles {
		session.StartIndex(b)
	}
	// The first version may have left a slot that leads to no address.
	if m.version >= version.SoundDiscovery && len(m.slots) > 0 {
		m.updateDiscoveryFiles(b)
	}
}

// Version returns the cluster's version.
func (m *Machine) Version() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.version
}
