package txn

import (
	"bytes"
	"math"
	"slices"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store/table"
)

// Unlimited is the MaxKeys or MaxColumns that leaves nothing out.
const Unlimited = math.MaxInt64

// Range selects First <= x < UpTo, or with Reverse First > x >= UpTo. A nil
// bound is open; an empty one is the empty name.
type Range struct {
	First, UpTo []byte
	Reverse     bool
}

// Keys selects the keys in a range, or else those of a list.
type Keys struct {
	ByRange bool
	Range   Range
	List    [][]byte
}

// Columns selects every column, or else the union of some names and ranges.
type Columns struct {
	All    bool
	Names  [][]byte
	Ranges []Range
	// Descending orders the columns of listed keys. Those of a key range
	// always follow its direction.
	Descending bool
}

// Shape says which rows and cells a query yields.
type Shape uint8

const (
	// Slice yields the selected cells of each key that has any. Listed keys
	// are sorted, and a repeated one repeats its row.
	Slice Shape = iota
	// Values yields a cell, present or missing, for each of Columns.Names in
	// their order. Every listed key has a row, as does every key in a range.
	Values
	// KeysOnly yields each selected key that exists, once, with one of its cells.
	KeysOnly
	// Exists yields each listed key in the given order, with one cell if it has any.
	Exists
)

// Query is a read of one table.
type Query struct {
	Shape               Shape
	Table               string
	Keys                Keys
	Columns             Columns
	Where               *Predicate // nil lets every row pass
	MaxKeys, MaxColumns int64      // count only what is yielded
}

// Predicate holds for a row that passes all the tests of any of its lists.
type Predicate struct{ AnyOf [][]Test }

// Test holds if the row has the column, with a value between the bounds.
type Test struct {
	Column    []byte
	Low, High Bound
}

// Bound is one end of a Test. A nil Value is open.
type Bound struct {
	Value    []byte
	Included bool
}

func (t *Test) admits(value []byte) bool {
	return t.Low.passes(bytes.Compare(value, t.Low.Value)) &&
		t.High.passes(bytes.Compare(t.High.Value, value))
}

// passes reports whether the bound lets a value through. inside is positive if the
// value lies on the inner side of the bound, 0 if it is the bound, and else negative.
func (b Bound) passes(inside int) bool {
	return b.Value == nil || inside > 0 || (inside == 0 && b.Included)
}

// Validate refuses a query with a name that no table can hold.
func (q *Query) Validate() error {
	longest := longestOf(q.Columns.Names)
	for _, r := range q.Columns.Ranges {
		longest = max(longest, r.longest())
	}
	if q.Where != nil {
		for _, all := range q.Where.AnyOf {
			for i := range all {
				longest = max(longest, len(all[i].Column))
			}
		}
	}
	if err := table.CheckName(q.Table); err != nil {
		return err
	}
	longestKey := max(longestOf(q.Keys.List), q.Keys.Range.longest())
	if err := kverr.CheckSize("key size", longestKey, limits.TableKey); err != nil {
		return err
	}
	return kverr.CheckSize("column name size", longest, limits.ColumnName)
}

func longestOf(names [][]byte) (size int) {
	for _, name := range names {
		size = max(size, len(name))
	}
	return size
}

// longest returns the size to check against the limit on names. A bound may be one byte
// longer than a name, since After appends a zero byte.
func (r Range) longest() int { return max(len(r.First), len(r.UpTo)) - 1 }

// After returns the first name above the given one.
func After(name []byte) []byte { return append(slices.Clip(name), 0) }

// interval is low <= x < high. A nil high is open.
type interval struct{ low, high []byte }

func (r Range) interval() interval {
	if r.Reverse {
		return interval{r.UpTo, r.First}
	}
	return interval{r.First, r.UpTo}
}

var everything = []interval{{}}

// intervals returns the selection as ascending intervals that do not touch.
func (c *Columns) intervals() []interval {
	if c.All {
		return everything
	}
	parts := make([]interval, 0, len(c.Names)+len(c.Ranges))
	for _, name := range c.Names {
		parts = append(parts, interval{name, After(name)})
	}
	for _, r := range c.Ranges {
		if in := r.interval(); in.reaches(in.low) {
			parts = append(parts, in)
		}
	}
	slices.SortFunc(parts, func(a, b interval) int { return bytes.Compare(a.low, b.low) })
	merged := parts[:0]
	for _, in := range parts {
		last := len(merged) - 1
		switch {
		case last < 0 || (merged[last].high != nil && bytes.Compare(merged[last].high, in.low) < 0):
			merged = append(merged, in)
		case in.high == nil || !merged[last].reaches(in.high):
			if merged[last].high != nil {
				merged[last].high = in.high
			}
		}
	}
	return merged
}

// reaches reports whether the interval ends after name.
func (in interval) reaches(name []byte) bool {
	return in.high == nil || bytes.Compare(name, in.high) < 0
}
