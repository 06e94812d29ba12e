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

// scan runs a Query in steps, so that no view of the store stays open for long.
//
// The work is made of passes. A pass is one sweep of a cursor: a query by range has
// a single pass over its keys, and a query by list has one over the columns of each
// key. A query for Values looks its columns up by name, so it sweeps only to find
// the keys of a range.
//
// A cursor does not outlive its view, and a step may end in the middle of a row.
// All that the next step needs is therefore kept here: span is the part of the pass
// that is still to be swept, and the fields from inRow on describe the current row.
//
// A row is started when the scan reaches its key, but it is begun, which tells the
// sink and counts against rowsLeft, only when it has something to yield. A row that
// fails the predicate, or has none of the selected columns, is thus never seen.
type scan struct {
	layered
	shape      Shape
	where      *Predicate
	byRange    bool
	reverse    bool
	list       [][]byte   // keys still to do
	selected   []interval // unless the shape is Values
	names      [][]byte   // if the shape is Values
	rowsLeft   int64
	maxColumns int64

	inPass bool
	span   table.Span // what is left of the pass

	inRow  bool
	key    []byte
	wanted bool     // the row may yield more cells
	begun  bool     // the sink has heard of the row
	cells  int64    // yielded in the row
	unread [][]byte // names whose values the row still needs

	// While the row is being judged, tests is what is left of one list of the
	// predicate, and otherLists are those to try if a test fails.
	judging    bool
	tests      []Test
	otherLists [][]Test

	work int
}

// Scan starts a valid query. It sorts the query's list of keys in place.
func (s Source) Scan(q *Query) Scanner {
	sc := &scan{
		layered:    layered{table.Table{Keyspace: s.keyspace, Name: q.Table}, s.over},
		shape:      q.Shape,
		where:      q.Where,
		byRange:    q.Keys.ByRange,
		rowsLeft:   q.MaxKeys,
		maxColumns: q.MaxColumns,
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
		sc.selected = everything
		sc.maxColumns = 1
	}
	if sc.byRange {
		keys := q.Keys.Range.interval()
		sc.inPass = true
		sc.span = sc.Keys(keys.low, keys.high)
		sc.reverse = q.Keys.Range.Reverse
		return sc
	}
	if q.Shape != Exists {
		slices.SortFunc(q.Keys.List, bytes.Compare)
	}
	if q.Shape == KeysOnly {
		q.Keys.List = slices.CompactFunc(q.Keys.List, bytes.Equal)
	}
	sc.list = q.Keys.List
	sc.reverse = q.Columns.Descending
	return sc
}

func (s *scan) Step(v *store.View, sink Sink) bool {
	s.work = 0
	for {
		complete := s.judge(v, sink) && s.readValues(v, sink)
		if !complete {
			return false
		}
		if s.inPass && (s.byRange || s.wanted) {
			finished := s.sweep(v, sink)
			if !finished {
				return false
			}
		}
		s.inPass = false
		s.endRow(sink)
		if len(s.list) == 0 || s.rowsLeft <= 0 {
			return true
		}
		s.work++
		if s.mustPause(sink) {
			return false
		}
		s.startRow(sink, s.list[0])
		s.list = s.list[1:]
		s.inPass = s.shape != Values
		if s.inPass {
			s.span = s.Columns(s.key, s.selected[0].low, s.selected[len(s.selected)-1].high)
		}
	}
}

// mustPause reports whether the step has used up its work or filled the sink.
func (s *scan) mustPause(sink Sink) bool {
	return s.work > stepWork || sink.Full()
}

// sweep reports whether it finished the pass. If not, span is where to go on.
func (s *scan) sweep(v *store.View, sink Sink) bool {
	c := s.scan(v, s.span, s.reverse)
	for s.wanted || (s.byRange && s.rowsLeft > 0) {
		cell, storeKey := c.next()
		if storeKey == nil {
			break
		}
		s.work += (len(storeKey) + len(cell.Value)) / bytesPerWork
		if !s.inRow || !bytes.Equal(cell.Key, s.key) {
			s.endRow(sink)
			if s.rowsLeft <= 0 {
				break
			}
			if !cell.Missing {
				s.startRow(sink, cell.Key)
			}
			judged := s.judge(v, sink)
			if !judged {
				s.pauseBefore(storeKey)
				return false
			}
		} else if !s.wanted {
			// Seeking only at a row's second cell spares narrow rows the cost.
			c.seek(s.rowEnd())
			continue
		}
		resumeAt := s.visit(&c, cell, sink)
		complete := s.readValues(v, sink)
		s.work++
		if !complete || s.mustPause(sink) {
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

// pauseBefore cuts from span everything before a cell that is yet to be visited.
func (s *scan) pauseBefore(storeKey []byte) {
	if s.reverse {
		s.span.High = After(storeKey)
	} else {
		s.span.Low = bytes.Clone(storeKey)
	}
}

func (s *scan) rowEnd() []byte {
	row := s.Columns(s.key, nil, nil)
	if s.reverse {
		return row.Low
	}
	return row.High
}

// startRow makes key the current row. If there is a predicate, the row has yet to
// be judged.
func (s *scan) startRow(sink Sink, key []byte) {
	s.inRow = true
	s.key = append(s.key[:0], key...)
	s.cells = 0
	s.work += len(key) / bytesPerWork
	if s.where == nil {
		s.acceptRow(sink)
		return
	}
	s.otherLists = s.where.AnyOf
	s.tryNextList()
}

// judge goes on testing the current row against the predicate, and reports whether
// there is a verdict. It always makes one test, so that the scan moves on.
func (s *scan) judge(v *store.View, sink Sink) bool {
	for s.judging {
		if len(s.tests) == 0 {
			s.judging = false
			s.acceptRow(sink)
			break
		}
		test := &s.tests[0]
		s.tests = s.tests[1:]
		cell := s.column(v, test.Column)
		if cell.Missing || !test.admits(cell.Value) {
			s.tryNextList()
		}
		s.work++
		if s.judging && s.mustPause(sink) {
			return false
		}
	}
	return true
}

// tryNextList turns to the predicate's next list. If there is none, the row has failed.
func (s *scan) tryNextList() {
	s.judging = len(s.otherLists) > 0
	if s.judging {
		s.tests = s.otherLists[0]
		s.otherLists = s.otherLists[1:]
	}
}

// acceptRow lets the current row yield cells.
func (s *scan) acceptRow(sink Sink) {
	s.wanted = s.shape != Values
	if s.shape == Values || s.shape == Exists {
		s.beginRow(sink)
		s.unread = s.names
	}
}

// beginRow announces the current row to the sink, unless that has been done.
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
	s.inRow = false
	s.wanted = false
	s.begun = false
}

// readValues reports whether the row has all its values. It always reads one,
// so that a scan moves on even when the sink stays full.
func (s *scan) readValues(v *store.View, sink Sink) bool {
	for len(s.unread) > 0 {
		sink.Cell(s.column(v, s.unread[0]))
		s.unread = s.unread[1:]
		if len(s.unread) == 0 {
			break
		}
		s.work++
		if s.mustPause(sink) {
			return false
		}
	}
	return true
}

func (s *scan) column(v *store.View, name []byte) Cell {
	cell := s.get(v, s.key, name)
	s.work += (len(s.key) + len(name) + len(cell.Value)) / bytesPerWork
	return cell
}
