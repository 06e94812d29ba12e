package txn

import (
	"bytes"
	"slices"
	"sort"

	"kvd/store"
	"kvd/store/table"
)

const (
	// stepWork is about how many cells a scan looks at in one view of the store.
	stepWork = 2048
	// bytesPerWork is how much of a value counts as one more cell.
	bytesPerWork = 1024
)

// Sink takes the rows of a scan. It is called inside a view, and must copy what
// it keeps.
type Sink interface {
	BeginRow(key []byte)
	Cell(Cell)
	EndRow()
	// Full ends the step early.
	Full() bool
}

// Scanner is a read in progress.
type Scanner interface {
	// Step does a bounded amount of work and reports whether the read is
	// complete. All its views must show one revision.
	Step(v *store.View, sink Sink) (done bool)
}

// scan runs a Query. A pass is one sweep of a cursor: over the key range, or
// over the columns of one listed key.
type scan struct {
	layered
	shape      Shape
	where      *Predicate
	byRange    bool
	reverse    bool
	list       [][]byte   // keys still to do
	selected   []interval // unless the shape is Values
	names      [][]byte   // if it is
	rowsLeft   int64
	maxColumns int64

	inPass bool
	span   table.Span // what is left of the pass

	inRow  bool
	key    []byte
	wanted bool     // more cells of the row are
	begun  bool     // the sink has heard of the row
	cells  int64    // yielded in the row
	unread [][]byte // names whose values the row still needs

	work int
}

// Scan starts a valid query. It sorts the query's list of keys in place.
func (s Source) Scan(q *Query) Scanner {
	sc := &scan{
		layered: layered{table.Table{Keyspace: s.keyspace, Name: q.Table}, s.over},
		shape:   q.Shape, where: q.Where, byRange: q.Keys.ByRange,
		rowsLeft: q.MaxKeys, maxColumns: q.MaxColumns,
	}
	switch q.Shape {
	case Slice:
		sc.selected = q.Columns.intervals()
		if len(sc.selected) == 0 || q.MaxColumns <= 0 {
			sc.rowsLeft = 0
		}
	case Values:
		sc.names = q.Columns.Names
	case KeysOnly, Exists:
		sc.selected, sc.maxColumns = everything, 1
	}
	if sc.byRange {
		keys := q.Keys.Range.interval()
		sc.inPass, sc.span, sc.reverse = true, sc.Keys(keys.low, keys.high), q.Keys.Range.Reverse
		return sc
	}
	if q.Shape != Exists {
		slices.SortFunc(q.Keys.List, bytes.Compare)
	}
	if q.Shape == KeysOnly {
		q.Keys.List = slices.CompactFunc(q.Keys.List, bytes.Equal)
	}
	sc.list, sc.reverse = q.Keys.List, q.Columns.Descending
	return sc
}

func (s *scan) Step(v *store.View, sink Sink) bool {
	s.work = 0
	for s.readValues(v, sink) {
		if s.inPass && !s.sweep(v, sink) {
			return false
		}
		s.inPass = false
		s.endRow(sink)
		if len(s.list) == 0 || s.rowsLeft <= 0 {
			return true
		}
		if s.tired(sink) {
			return false
		}
		s.startRow(v, sink, s.list[0])
		s.list = s.list[1:]
		if s.inPass = s.wanted; s.inPass {
			s.span = s.Columns(s.key, s.selected[0].low, s.selected[len(s.selected)-1].high)
		}
	}
	return false
}

func (s *scan) tired(sink Sink) bool {
	s.work++
	return s.work > stepWork || sink.Full()
}

// sweep reports whether it finished the pass. If not, span is where to go on.
func (s *scan) sweep(v *store.View, sink Sink) bool {
	c := s.scan(v, s.span, s.reverse)
	for s.wanted || s.byRange && s.rowsLeft > 0 {
		cell, storeKey := c.next()
		if storeKey == nil {
			break
		}
		s.work += len(cell.Value) / bytesPerWork
		if !s.inRow || !bytes.Equal(cell.Key, s.key) {
			if s.endRow(sink); s.rowsLeft <= 0 {
				break
			}
			if !cell.Missing {
				s.startRow(v, sink, cell.Key)
			}
		} else if !s.wanted {
			// Seeking only at a row's second cell spares narrow rows the cost.
			c.seek(s.rowEnd())
			continue
		}
		resumeAt := s.visit(&c, cell, sink)
		if !s.readValues(v, sink) || s.tired(sink) {
			s.pause(storeKey, resumeAt)
			return false
		}
	}
	return true
}

// visit yields the cell if it is selected. Otherwise it may skip ahead, and then
// returns the store key that it sought.
func (s *scan) visit(c *cursor, cell Cell, sink Sink) (sought []byte) {
	if !s.wanted || cell.Missing {
		return nil
	}
	i := sort.Search(len(s.selected), func(i int) bool { return s.selected[i].reaches(cell.Column) })
	switch {
	case i < len(s.selected) && bytes.Compare(s.selected[i].low, cell.Column) <= 0:
		s.beginRow(sink)
		sink.Cell(cell)
		s.cells++
		s.wanted = s.cells < s.maxColumns
		return nil
	case s.reverse && i > 0:
		sought = s.CellKey(s.key, s.selected[i-1].high)
	case !s.reverse && i < len(s.selected):
		sought = s.CellKey(s.key, s.selected[i].low)
	default:
		s.wanted = false
		return nil
	}
	c.seek(sought)
	return sought
}

// pause cuts from span everything up to the visited cell, or up to sought.
func (s *scan) pause(visited, sought []byte) {
	switch {
	case s.reverse && sought != nil:
		s.span.High = sought
	case s.reverse:
		s.span.High = bytes.Clone(visited)
	case sought != nil:
		s.span.Low = sought
	default:
		s.span.Low = After(visited)
	}
}

func (s *scan) rowEnd() []byte {
	row := s.Columns(s.key, nil, nil)
	if s.reverse {
		return row.Low
	}
	return row.High
}

func (s *scan) startRow(v *store.View, sink Sink, key []byte) {
	s.inRow, s.key, s.cells = true, append(s.key[:0], key...), 0
	s.wanted = s.passes(v)
	if s.wanted && (s.shape == Values || s.shape == Exists) {
		s.beginRow(sink)
		s.unread, s.wanted = s.names, s.shape == Exists
	}
}

func (s *scan) beginRow(sink Sink) {
	if !s.begun {
		s.begun = true
		s.rowsLeft--
		sink.BeginRow(s.key)
	}
}

func (s *scan) endRow(sink Sink) {
	if s.begun {
		sink.EndRow()
	}
	s.inRow, s.wanted, s.begun = false, false, false
}

// readValues reports whether the row has all its values. It always reads one,
// so that a scan moves on even when the sink stays full.
func (s *scan) readValues(v *store.View, sink Sink) bool {
	for len(s.unread) > 0 {
		sink.Cell(s.column(v, s.unread[0]))
		if s.unread = s.unread[1:]; len(s.unread) > 0 && s.tired(sink) {
			return false
		}
	}
	return true
}

func (s *scan) column(v *store.View, name []byte) Cell {
	cell := s.get(v, s.key, name)
	s.work += len(cell.Value) / bytesPerWork
	return cell
}

func (s *scan) passes(v *store.View) bool {
	if s.where == nil {
		return true
	}
	fails := func(t Test) bool {
		s.work++
		cell := s.column(v, t.Column)
		return cell.Missing || !t.admits(cell.Value)
	}
	return slices.ContainsFunc(s.where.AnyOf, func(all []Test) bool { return !slices.ContainsFunc(all, fails) })
}
