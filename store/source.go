package store

import (
	bolt "go.etcd.io/bbolt"

	"kvd/internal/sorted"
)

// A source is one input of a Cursor: a position in one space of one layer, or of the file.
type source struct {
	space   space
	level   level
	layer   *layer                      // nil for the file
	tree    sorted.Iter[string, string] // over layer
	private bool                        // layer is the cursor's own, and not one of the store's
	disk    *bolt.Cursor
	key     []byte // nil at the end
	rec     record
}

// A level says which layers lie over a source, and hide its keys with their gaps.
type level int

const (
	inActive level = iota
	inFrozen
	inFile
)

// useLayer makes the source read l. A seek must follow.
func (s *source) useLayer(l *layer) {
	s.layer = l
	s.tree = l.trees[s.space].Iter()
}

// step moves to the next key in the given direction.
func (s *source) step(reverse bool) {
	if reverse {
		s.prev()
	} else {
		s.next()
	}
}

// skip moves past r in the given direction.
func (s *source) skip(r keyRange, reverse bool) {
	switch {
	case reverse:
		s.seekBefore(asBytes(r.low))
	case r.high == "":
		s.key, s.rec = nil, nil
	default:
		s.seek(asBytes(r.high))
	}
}

// seek moves to the first key at or after key.
func (s *source) seek(key []byte) {
	if s.disk != nil {
		s.key, s.rec = s.disk.Seek(key)
		return
	}
	found := s.tree.Seek(asString(key))
	s.readTree(found)
}

// seekBefore moves to the last key before key, or to the last of all if key is nil.
func (s *source) seekBefore(key []byte) {
	if key == nil {
		s.last()
		return
	}
	s.seek(key)
	if s.key == nil {
		s.last()
	} else {
		s.prev()
	}
}

func (s *source) last() {
	if s.disk != nil {
		s.key, s.rec = s.disk.Last()
		return
	}
	found := s.tree.Last()
	s.readTree(found)
}

func (s *source) next() {
	if s.disk != nil {
		s.key, s.rec = s.disk.Next()
		return
	}
	found := s.tree.Next()
	s.readTree(found)
}

func (s *source) prev() {
	if s.disk != nil {
		s.key, s.rec = s.disk.Prev()
		return
	}
	found := s.tree.Prev()
	s.readTree(found)
}

// readTree takes the key and record from the tree's iterator, after a move
// that found an entry or ran off the end.
func (s *source) readTree(found bool) {
	if !found {
		s.key, s.rec = nil, nil
		return
	}
	s.key = asBytes(s.tree.Key())
	s.rec = asBytes(s.tree.Value())
}
