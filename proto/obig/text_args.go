package obig

import (
	"slices"

	"kvd/proto/obig/textframe"
	"kvd/proto/obig/txn"
	"kvd/store/table"
)

// args holds the unread arguments of a command. Its methods consume arguments, so
// the order of their calls is the order on the wire, also within one expression,
// where Go makes calls from left to right. A wrong or missing argument sets bad,
// which the caller checks once at the end.
type args struct {
	left [][]byte
	bad  bool
}

func (a *args) optional() []byte {
	if len(a.left) == 0 {
		a.bad = true
		return nil
	}
	element := a.left[0]
	a.left = a.left[1:]
	return element
}

func (a *args) bytes() []byte {
	element := a.optional()
	a.bad = a.bad || element == nil
	return element
}

func (a *args) number() int64 {
	n, ok := textframe.ParseInt(a.bytes())
	a.bad = a.bad || !ok
	return n
}

func (a *args) optionalNumber() (n int64, given bool) {
	if len(a.left) > 0 && len(a.left[0]) == 0 {
		a.optional()
		return 0, false
	}
	return a.number(), true
}

func (a *args) limit() int64 {
	if n, given := a.optionalNumber(); given {
		return n
	}
	return txn.Unlimited
}

func (a *args) bool() bool {
	switch string(a.bytes()) {
	case "", "0", "false", "FALSE":
		return false
	}
	return true
}

// count reads how many groups follow, each of at least the given width.
func (a *args) count(width int) int {
	n := a.number()
	if a.bad || n < 0 || n > int64(len(a.left)/width) {
		a.bad = true
		return 0
	}
	return int(n)
}

func (a *args) take(n int) [][]byte {
	list := slices.Clone(a.left[:n])
	a.left = a.left[n:]
	a.bad = a.bad || slices.ContainsFunc(list, func(e []byte) bool { return e == nil })
	return list
}

func (a *args) list() [][]byte { return a.take(a.count(1)) }
func (a *args) rest() [][]byte { return a.take(len(a.left)) }

func (a *args) bounds() txn.Range {
	return txn.Range{First: a.optional(), UpTo: a.optional(), Reverse: a.bool()}
}

func (a *args) name(r *request)       { r.name = a.bytes() }
func (a *args) table(r *request)      { r.Table = string(a.bytes()) }
func (a *args) keyList(r *request)    { r.Keys.List = a.list() }
func (a *args) keyRange(r *request)   { r.Keys = txn.Keys{ByRange: true, Range: a.bounds()} }
func (a *args) columnList(r *request) { r.Columns.Names = a.list() }

func (a *args) tableAndKeys(r *request) {
	a.table(r)
	r.Keys.List = a.rest()
}

func (a *args) tableAndRange(r *request) {
	a.table(r)
	a.keyRange(r)
}

func (a *args) columnRange(r *request) {
	bounds := a.bounds()
	r.Columns = txn.Columns{Ranges: []txn.Range{bounds}, Descending: bounds.Reverse}
}

func (a *args) level(r *request) {
	if len(a.left) == 0 {
		return
	}
	switch string(a.optional()) {
	case "RR":
		r.repeatable = true
	case "RC", "":
	default:
		a.bad = true
	}
}

func (a *args) watchedCells(r *request) {
	a.table(r)
	for range a.count(2) {
		r.addCells(a.bytes(), a.list())
	}
}

func (a *args) puts(r *request) {
	a.table(r)
	keys := a.count(2)
	r.writes = make([]table.Write, 0, (len(a.left)-2*keys)/3)
	for range keys {
		key := a.bytes()
		for range a.count(3) {
			column := a.bytes()
			value := a.bytes()
			timestamp, stamped := a.optionalNumber()
			r.put(key, column, value, timestamp, stamped)
		}
	}
}

func parseSlice(keys, columns func(*args, *request)) func(*args, *request) {
	return func(a *args, r *request) {
		a.table(r)
		r.MaxKeys = a.limit()
		r.MaxColumns = a.limit()
		keys(a, r)
		columns(a, r)
	}
}

func parseValues(keys func(*args, *request)) func(*args, *request) {
	return func(a *args, r *request) {
		a.table(r)
		r.MaxKeys = a.limit()
		keys(a, r)
		r.Columns.Names = a.rest()
	}
}
