package machine

import (
	"kvd/internal/codec"
	"kvd/store"
)

// admit lets each origin's entries through once and in order, however often
// they were sent, and a leader's own entry only in its term.
func (m *Machine) admit(b *store.Batch, h *Header, term uint64) bool {
	if h.Origin == "" {
		return h.Term == term
	}
	last := m.progress[h.Origin]
	if h.Boot > last.Boot {
		m.evict(b, h.Origin)
		last = Progress{Origin: h.Origin, Boot: h.Boot}
		m.progress[h.Origin] = last
	}
	if h.Boot < last.Boot || h.Seq <= last.Seq || h.Seq > last.Seq+1 && !h.Oldest {
		return false
	}
	m.progress[h.Origin] = Progress{h.Origin, h.Boot, h.Seq}
	return true
}

// Progress names the last entry of an origin that was applied.
type Progress struct {
	Origin    string
	Boot, Seq uint64
}

func (p Progress) append(buf []byte) []byte {
	return codec.AppendUints(appendTexts(buf, p.Origin), p.Boot, p.Seq)
}

func readProgress(in *codec.Reader) Progress { return Progress{in.Text(), in.Uint(), in.Uint()} }

// AppliedSeq returns the last entry of this node's own that was applied.
func (m *Machine) AppliedSeq() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if last := m.progress[m.self.Origin]; last.Boot == m.self.Boot {
		return last.Seq
	}
	return 0
}
