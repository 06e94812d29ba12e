package machine

import (
	"kvd/internal/codec"
	"kvd/store"
)

// Progress names the last entry of an origin that was applied.
type Progress struct {
	Origin    string
	Boot, Seq uint64
}

func appendProgress(buf []byte, p Progress) []byte {
	buf = codec.AppendBytes(buf, p.Origin)
	return codec.AppendUints(buf, p.Boot, p.Seq)
}

func readProgress(in *codec.Reader) Progress {
	return Progress{Origin: in.Text(), Boot: in.Uint(), Seq: in.Uint()}
}

// admit decides whether an entry, which was logged in the given term, takes
// effect, and if so records that it has.
//
// When the leader changes, a node cannot know whether its latest entries reached
// the log, so it sends them again. The log may thus hold an entry twice, or hold
// one without its predecessor. To apply each at most once and in order, the
// machine remembers one thing for each node: the last entry that it applied. An
// entry is named by its origin, which is the node's id; its boot, which counts
// that node's starts; and its sequence number, from 1 in each boot.
//
//   - An entry at or before the last one is a repeat, or came too late. It is dropped.
//   - The entry straight after the last one applies.
//   - An entry further on has overtaken one that is missing. It is dropped, and
//     its origin sends both again, in order. But if the origin has given up on
//     the missing ones, it says so with Header.Oldest, and the entry applies.
//     Those that it skipped can then never apply, by the first rule.
//   - An entry of a later boot shows that the node has restarted, and has lost
//     its clients. Their transaction locks and queue places are freed, and the
//     sequence starts again. Entries of an earlier boot are dropped from then on.
//
// An entry without an origin is a leader's own decision, such as to expire a
// session. It is sent only once, so it needs no sequence number. It rests on
// what that leader observed, so it applies only if it was logged in the term
// that the leader made it in.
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
	if h.Boot < last.Boot || h.Seq <= last.Seq {
		return false
	}
	if h.Seq > last.Seq+1 && !h.Oldest {
		return false
	}
	m.progress[h.Origin] = Progress{Origin: h.Origin, Boot: h.Boot, Seq: h.Seq}
	return true
}

// ProgressOf returns the last entry of an origin that was applied, or zero.
func (m *Machine) ProgressOf(origin string) Progress {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.progress[origin]
}
