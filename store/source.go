package store

import (
	"github.com/tidwall/btree"
	bolt "go.etcd.io/bbolt"
)

// A source is a position in one space of one layer, or of the file.
type source struct {
	space space
	tree  btree.MapIter[string, string]
	disk  *bolt.Cursor
	key   []byte // nil at the end
	rec   record
}

func (s *source) seek(key []byte, reverse bool) {
	switch {
	case reverse && key == nil:
		s.key = nil
	case s.disk != nil:
		s.key, s.rec = s.disk.Seek(key)
	default:
		s.settle(s.tree.Seek(asString(key)))
	}
	switch {
	case !reverse:
	case s.key != nil:
		s.step(true)
	case s.disk != nil:
		s.key, s.rec = s.disk.Last()
	default:
		s.settle(s.tree.Last())
	}
}

func (s *source) step(reverse bool) {
	switch {
	case s.disk != nil && reverse:
		s.key, s.rec = s.disk.Prev()
	case s.disk != nil:
		s.key, s.rec = s.disk.Next()
	case reverse:
		s.settle(s.tree.Prev())
	default:
		s.settle(s.tree.Next())
	}
}

func (s *source) settle(found bool) {
	s.key, s.rec = nil, nil
	if found {
		s.key, s.rec = asBytes(s.tree.Key()), asBytes(s.tree.Value())
	}
}
