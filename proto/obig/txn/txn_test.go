package txn

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/table"
)

// connection is the Budget and the Handles of a session.
type connection struct {
	held atomic.Int64
	mu   sync.Mutex
	last int64
	open map[int64]*Handle
}

func (c *connection) Hold(n int) error { c.held.Add(int64(n)); return nil }
func (c *connection) Unhold(n int)     { c.held.Add(-int64(n)) }

func (c *connection) Add(h *Handle) (int64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last++
	c.open[c.last] = h
	return c.last, nil
}

func (c *connection) Remove(id int64) bool {
	c.mu.Lock()
	h := c.open[id]
	delete(c.open, id)
	c.mu.Unlock()
	if h != nil {
		h.Close()
	}
	return h != nil
}

func (c *connection) handle(id any) *Handle {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.open[int64(id.(ID))]
}

type outcome struct {
	result any
	err    error
}

// answer is a Call.
type answer struct {
	reader  service.Reader
	outcome chan outcome
}

func (a answer) Reader() service.Reader     { return a.reader }
func (answer) Wait() error                  { return nil }
func (a answer) Done(result any, err error) { a.outcome <- outcome{result, err} }

// do makes a request as w, and returns its result.
func do(t *testing.T, w service.Writer, request func(Call)) any {
	t.Helper()
	a := answer{reader: w.Reader(), outcome: make(chan outcome, 1)}
	request(a)
	o := <-a.outcome
	if o.err != nil {
		t.Fatal(o.err)
	}
	return o.result
}

// model maps a key and a column to a value.
type model map[[2]string]string

func (m model) columns(key string) (names []string) {
	for at := range m {
		if at[0] == key {
			names = append(names, at[1])
		}
	}
	slices.Sort(names)
	return names
}

func inRange(r Range, name string) bool {
	if r.Reverse {
		return (r.First == nil || string(r.First) > name) && (r.UpTo == nil || name >= string(r.UpTo))
	}
	return (r.First == nil || string(r.First) <= name) && (r.UpTo == nil || name < string(r.UpTo))
}

func (m model) keys(q *Query) (keys []string) {
	for _, key := range q.Keys.List {
		keys = append(keys, string(key))
	}
	if q.Keys.ByRange {
		for _, key := range alphabet {
			if inRange(q.Keys.Range, key) && len(m.columns(key)) > 0 {
				keys = append(keys, key)
			}
		}
	}
	if q.Shape != Exists {
		slices.Sort(keys)
	}
	if q.Keys.Range.Reverse {
		slices.Reverse(keys)
	}
	if q.Shape == KeysOnly {
		keys = slices.Compact(keys)
	}
	return keys
}

func (m model) passes(p *Predicate, key string) bool {
	fails := func(t Test) bool {
		value, present := m[[2]string{key, string(t.Column)}]
		low, high := string(t.Low.Value), string(t.High.Value)
		return !present || t.Low.Value != nil && (value < low || value == low && !t.Low.Included) ||
			t.High.Value != nil && (value > high || value == high && !t.High.Included)
	}
	return p == nil || slices.ContainsFunc(p.AnyOf, func(all []Test) bool { return !slices.ContainsFunc(all, fails) })
}

// run is the plainest reading of Query's contract.
func (m model) run(q *Query) (rows []string) {
	for _, key := range m.keys(q) {
		names := m.columns(key)
		switch q.Shape {
		case Slice:
			names = slices.DeleteFunc(names, func(name string) bool {
				return !q.Columns.All && !slices.ContainsFunc(q.Columns.Names, func(n []byte) bool { return string(n) == name }) &&
					!slices.ContainsFunc(q.Columns.Ranges, func(r Range) bool { return inRange(r, name) })
			})
			if q.Keys.Range.Reverse || !q.Keys.ByRange && q.Columns.Descending {
				slices.Reverse(names)
			}
			names = names[:min(int64(len(names)), q.MaxColumns)]
		case Values:
			names = nil
			for _, name := range q.Columns.Names {
				names = append(names, string(name))
			}
		default:
			names = names[:min(len(names), 1)]
		}
		if len(names) == 0 && (q.Shape == Slice || q.Shape == KeysOnly) || !m.passes(q.Where, key) {
			continue
		}
		row := fmt.Sprintf("%q:", key)
		for _, name := range names {
			value, present := m[[2]string{key, name}]
			row += describeCell(q.Shape, name, value, present)
		}
		rows = append(rows, row)
	}
	return rows[:min(int64(len(rows)), q.MaxKeys)]
}

func describeCell(shape Shape, name, value string, present bool) string {
	if shape == KeysOnly || shape == Exists {
		return " some cell"
	}
	return fmt.Sprintf(" %q=%q,%v", name, value, present)
}

// recorder is a Sink that is full at random, so that scans pause everywhere.
type recorder struct {
	*rand.Rand
	shape Shape
	row   string
	rows  []string
}

func (r *recorder) BeginRow(key []byte) { r.row = fmt.Sprintf("%q:", key) }
func (r *recorder) EndRow()             { r.rows = append(r.rows, r.row) }
func (r *recorder) Full() bool          { return r.IntN(3) == 0 }

func (r *recorder) Cell(c Cell) {
	r.row += describeCell(r.shape, string(c.Column), string(c.Value), !c.Missing)
}

// alphabet is ascending, and rich in the names that an encoding could confuse.
var alphabet = []string{"", "\x00", "\x00\x01", "a", "a\x00", "a\x00\xff", "aa", "b", "\xff", "\xff\xff"}

type generator struct{ *rand.Rand }

func (g generator) flip() bool   { return g.IntN(2) == 0 }
func (g generator) name() []byte { return append([]byte{}, alphabet[g.IntN(len(alphabet))]...) }

func (g generator) optional() []byte {
	if g.IntN(3) == 0 {
		return nil
	}
	return g.name()
}

func some[T any](g generator, most int, one func() T) (list []T) {
	for range g.IntN(most + 1) {
		list = append(list, one())
	}
	return list
}

func (g generator) bounds() Range { return Range{g.optional(), g.optional(), g.flip()} }

func (g generator) limit() int64 {
	return []int64{0, 1, 2, 3, Unlimited, Unlimited, Unlimited}[g.IntN(7)]
}

func (g generator) keys() Keys {
	if g.flip() {
		return Keys{ByRange: true, Range: g.bounds()}
	}
	return Keys{List: some(g, 5, g.name)}
}

func (g generator) query() *Query {
	q := &Query{Shape: []Shape{Slice, Slice, Slice, Values, KeysOnly, Exists}[g.IntN(6)], Table: "t", Keys: g.keys(), MaxKeys: g.limit()}
	switch q.Shape {
	case Slice:
		q.MaxColumns = g.limit()
		q.Columns = Columns{g.IntN(4) == 0, some(g, 3, g.name), some(g, 2, g.bounds), g.flip()}
		if g.IntN(3) == 0 {
			test := func() Test { return Test{g.name(), Bound{g.optional(), g.flip()}, Bound{g.optional(), g.flip()}} }
			q.Where = &Predicate{some(g, 3, func() []Test { return some(g, 2, test) })}
		}
	case Values:
		q.Columns.Names = some(g, 4, g.name)
	case Exists:
		q.Keys = Keys{List: some(g, 5, g.name)}
	}
	return q
}

func (g generator) write(m model) table.Write {
	w := table.Write{Table: []string{"t", "t", "t", "t\x00", "s"}[g.IntN(5)], Key: g.name(), Column: g.name(), Value: g.name()}
	at := [2]string{string(w.Key), string(w.Column)}
	if g.IntN(4) == 0 {
		w.Action, w.Value = table.DeleteCell, nil
	}
	if w.Table == "t" && w.Action == table.DeleteCell {
		delete(m, at)
	} else if w.Table == "t" {
		m[at] = string(w.Value)
	}
	return w
}

func checkQuery(t *testing.T, w service.Writer, g generator, h *Handle, m model) {
	q := g.query()
	want, got := m.run(q), &recorder{Rand: g.Rand, shape: q.Shape}
	do(t, w, func(call Call) {
		h.Read(call, func(src Source) (err error) {
			for scan, done := src.Scan(q), false; !done && err == nil; {
				err = src.View(func(v *store.View) error { done = scan.Step(v, got); return nil })
			}
			call.Done(nil, err)
			return nil
		})
	})
	if !slices.Equal(got.rows, want) {
		t.Fatalf("query %+v\n got %q\nwant %q", *q, got.rows, want)
	}
}

func TestReadsMatchAModelThroughNestedTransactions(t *testing.T) {
	node := servicetest.Start(t)
	w := servicetest.Writer(node)
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			g, conn := generator{rand.New(rand.NewPCG(seed, 0))}, &connection{open: map[int64]*Handle{}}
			manager := NewManager(node)
			session := manager.Open(conn, conn)
			space := do(t, w, func(call Call) { session.OpenKeyspace(t.Name(), &w, call) })
			handles, models := []*Handle{conn.handle(space)}, []model{{}}
			do(t, w, func(call Call) { handles[0].Subscribe(Subscription{Prefix: true}, true, call) })
			for range 150 {
				top := len(handles) - 1
				h, m := handles[top], models[top]
				switch n := g.IntN(20); {
				case n < 9:
					do(t, w, func(call Call) { h.Write(w, some(g, 25, func() table.Write { return g.write(m) }), call) })
				case n < 11:
					keys := g.keys()
					doomed := m.keys(&Query{Keys: keys})
					maps.DeleteFunc(m, func(at [2]string, _ string) bool { return slices.Contains(doomed, at[0]) })
					do(t, w, func(call Call) { h.DeleteKeys(w, "t", keys, call) })
				case n == 11:
					do(t, w, func(call Call) { h.Notify(w, string(g.name()), call) })
					do(t, w, func(call Call) { h.Lock(w, some(g, 2, g.name), g.flip(), call) })
					do(t, w, func(call Call) { h.WatchKeys("t", some(g, 2, g.name), call) })
				case n < 15:
					id := do(t, w, func(call Call) { h.Begin(g.flip(), call) })
					handles, models = append(handles, conn.handle(id)), append(models, maps.Clone(m))
				case top > 0 && n < 19:
					do(t, w, func(call Call) { h.Commit(&w, call) })
					handles, models = handles[:top], append(models[:top-1], m)
				case top > 0:
					do(t, w, h.Abort)
					handles, models = handles[:top], models[:top]
				}
				for range 8 {
					level := g.IntN(len(handles))
					checkQuery(t, w, g, handles[level], models[level])
				}
			}
			conn.Remove(int64(space.(ID)))
			session.Close()
			if held := conn.held.Load(); held != 0 || len(conn.open)+len(manager.registry.open)+len(manager.hub.keyspaces)+manager.hub.queued != 0 {
				t.Errorf("%d bytes and %d handles outlive the keyspace handle", held, len(conn.open))
			}
		})
	}
}

func TestOverwritesInChildrenHoldNoMoreMemory(t *testing.T) {
	conn := &connection{open: map[int64]*Handle{}}
	node := servicetest.Start(t)
	w := servicetest.Writer(node)
	session := NewManager(node).Open(conn, conn)
	defer session.Close()
	space := conn.handle(do(t, w, func(call Call) { session.OpenKeyspace("ks", &w, call) }))
	defer space.Close()
	parent := conn.handle(do(t, w, func(call Call) { space.Begin(false, call) }))
	value := bytes.Repeat([]byte("v"), 10_000)
	for range 100 {
		child := conn.handle(do(t, w, func(call Call) { parent.Begin(false, call) }))
		do(t, w, func(call Call) { child.Write(w, []table.Write{{Value: value}}, call) })
		do(t, w, func(call Call) { child.Commit(&w, call) })
	}
	if held := int(conn.held.Load()); held < len(value) || held > 2*len(value) {
		t.Errorf("one value of %d bytes holds %d", len(value), held)
	}
}
