package store

import (
	"bytes"

	"kvd/internal/codec"
)

// A Mutation puts or deletes one key, or deletes a range.
type Mutation struct {
	Key     []byte
	Value   []byte
	Deletes bool
	// End, unless it is empty, makes a deletion cover the keys with Key <= key < End.
	End []byte
}

func (m Mutation) isRange() bool { return len(m.End) > 0 }

// endsAfter reports whether m covers key or a later one.
func (m Mutation) endsAfter(key string) bool {
	if m.isRange() {
		return key < asString(m.End)
	}
	return key <= asString(m.Key)
}

func (m Mutation) append(buf []byte) []byte {
	buf = codec.AppendBytes(buf, m.Key)
	buf = codec.AppendBytes(buf, m.End)
	buf = codec.AppendBool(buf, m.Deletes)
	return codec.AppendBytes(buf, m.Value)
}

func readMutation(in *codec.Reader) Mutation {
	return Mutation{Key: in.Bytes(), End: in.Bytes(), Deletes: in.Bool(), Value: in.Bytes()}
}

// A part is at least one mutation of an overlay, in key order. It never changes. The
// mutations stay encoded, so that the garbage collector has no pointers to follow.
type part struct {
	number uint32 // in its key; after a salvage some numbers may be missing
	data   []byte
	starts []uint32 // of the mutations in data
}

// encodePart returns the stored form of a part.
func encodePart(mutations []Mutation) []byte {
	const lengths = 12 // at most, with the flag
	size := 0
	for _, m := range mutations {
		size += len(m.Key) + len(m.End) + len(m.Value) + lengths
	}
	data := make([]byte, 0, size)
	for _, m := range mutations {
		data = m.append(data)
	}
	return data
}

// indexPart returns the part with that stored form, which it keeps.
func indexPart(number uint32, data []byte) *part {
	p := &part{number: number, data: data}
	in := codec.NewReader(data)
	for len(in.Rest()) > 0 {
		p.starts = append(p.starts, uint32(len(data)-len(in.Rest())))
		readMutation(&in)
	}
	return p
}

func (p *part) len() int { return len(p.starts) }

func (p *part) size() int { return cap(p.data) + 4*cap(p.starts) }

func (p *part) at(i int) Mutation {
	in := codec.NewReader(p.data[p.starts[i]:])
	return readMutation(&in)
}

func (p *part) last() Mutation { return p.at(p.len() - 1) }

// ascend reports whether each of the mutations covers some key, and begins after the
// end of the one before it. The first must begin after previous.
func ascend(previous Mutation, mutations []Mutation) bool {
	for _, m := range mutations {
		isEmptyRange := m.isRange() && bytes.Compare(m.Key, m.End) >= 0
		if isEmptyRange || previous.endsAfter(asString(m.Key)) {
			return false
		}
		previous = m
	}
	return true
}
