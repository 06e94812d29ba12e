package session

import (
	"encoding/binary"

	"kvd/internal/codec"
	"kvd/store"
	"kvd/store/tree"
)

// FatalStrikes is the number of strikes that expires a session.
const FatalStrikes = 15

// Strike is a leader's finding that a session is overdue. A leader that has
// just seen an outage cannot tell a dead client from a delayed one, so it gives
// one strike at a time. Strikes outlive the leader, and a checkin clears them.
type Strike struct {
	Name  string
	Cas   store.Revision
	Count uint64
}

// Strike counts s against its session, and ends the session at FatalStrikes.
func (f *Files) Strike(b *store.Batch, fx *Effects, s Strike) {
	path, err := Path(s.Name)
	if err != nil {
		return
	}
	file, _ := tree.Get(&b.View, path)
	if file.Rev == tree.Missing || file.Rev != s.Cas {
		return
	}
	key := sideKey(strikesOf, s.Name, "")
	if earlier, ok := b.Side(key); ok {
		if in := codec.NewReader(earlier); store.Revision(in.Uint()) == s.Cas {
			s.Count += in.Uint()
		}
	}
	if s.Count < FatalStrikes {
		b.PutSide(key, binary.AppendUvarint(binary.AppendUvarint(nil, uint64(s.Cas)), s.Count))
		return
	}
	f.remove(b, fx, path, file)
	f.settle(b, fx)
}
