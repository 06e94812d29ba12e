package txn

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"kvd/internal/limits"
	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/table"
)

// fixture is a session on a node of its own.
type fixture struct {
	*Session
	t    *testing.T
	conn *connection
	w    service.Writer
}

func newFixture(t *testing.T) *fixture {
	node := servicetest.Start(t)
	f := &fixture{t: t, conn: &connection{open: map[int64]*Handle{}}, w: servicetest.Writer(node)}
	f.Session = NewManager(node).Open(f.conn, f.conn)
	t.Cleanup(f.Close)
	return f
}

func (f *fixture) do(request func(Call)) any { return do(f.t, f.w, request) }

func (f *fixture) keyspace() *Handle {
	return f.conn.handle(f.do(func(call Call) { f.OpenKeyspace("ks", &f.w, call) }))
}

func (f *fixture) begin(h *Handle) *Handle {
	return f.conn.handle(f.do(func(call Call) { h.Begin(false, call) }))
}

// The first release charged a write its store key, its size and 192 bytes.
func TestTransactionsThatFittedTheFirstReleaseStillFit(t *testing.T) {
	for _, name := range []int{1, limits.Name} {
		for _, key := range []int{4, 100, 1000, 3400, limits.TableKey} {
			for _, value := range []int{0, 1, 100, 1500, 6900, 32 << 10} {
				w := table.Write{
					Table: strings.Repeat("t", name),
					Key:   bytes.Repeat([]byte("k"), key), Value: make([]byte, value),
				}
				released := len(storeKeyOf("ks", &w)) + w.Size() + 192
				fitted := min(limits.TxnWrites/w.Size(), limits.HeldBytes/released)
				if cost := newPendingWrite("ks", &w).cost(); fitted*cost > limits.HeldBytes {
					t.Errorf("%d writes of %d, %d and %d bytes cost %d each", fitted, name, key, value, cost)
				}
			}
		}
	}
}

func TestLongPredicateIsTestedInSteps(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	row := []table.Write{{Table: "t", Key: []byte("k"), Column: []byte("c")}}
	f.do(func(call Call) { h.Write(f.w, row, call) })
	const steps = 4
	holds := slices.Repeat([]Test{{Column: []byte("c")}}, steps*stepWork)
	fails := slices.Repeat([][]Test{{{Column: []byte("absent")}}}, steps*stepWork)
	for _, keys := range []Keys{{ByRange: true}, {List: [][]byte{[]byte("k")}}} {
		q := &Query{
			Table: "t", Keys: keys, Columns: Columns{All: true}, MaxKeys: 1, MaxColumns: 1,
			Where: &Predicate{AnyOf: append(fails, holds)},
		}
		var rows counter
		views := 0
		f.do(func(call Call) {
			h.Read(call, func(src Source) (err error) {
				for scan, done := src.Scan(q), false; !done && err == nil; views++ {
					err = src.View(func(v *store.View) error { done = scan.Step(v, &rows); return nil })
				}
				call.Done(nil, err)
				return nil
			})
		})
		if rows != 1 || views < 2*steps-1 {
			t.Errorf("%+v: %d cells in %d views", keys, rows, views)
		}
	}
}

// counter is a Sink that counts cells.
type counter int

func (*counter) BeginRow([]byte) {}
func (c *counter) Cell(Cell)     { *c++ }
func (*counter) EndRow()         {}
func (*counter) Full() bool      { return false }

func TestWritesDoNotWaitForTopicsToBeRouted(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	f.do(func(call Call) { h.Subscribe(Subscription{Prefix: true}, true, call) })
	f.hub.mu.Lock() // as a long routing does
	f.do(func(call Call) { h.Notify(f.w, "a", call) })
	f.do(func(call Call) { h.Notify(f.w, "b", call) })
	f.hub.mu.Unlock()
	if got := f.do(h.Await).([]string); !slices.Equal(got, []string{"a", "b"}) {
		t.Errorf("got %q", got)
	}
}

func TestFullBacklogIsReportedAsALoss(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	f.do(func(call Call) { h.Subscribe(Subscription{Topic: "wanted"}, true, call) })
	f.hub.mu.Lock()
	subs := f.hub.keyspaces["ks"]
	others := slices.Repeat([]string{strings.Repeat("t", 1<<20)}, maxBacklog>>20)
	f.hub.post(notice{to: subs, topics: others})
	for range 10 {
		f.hub.post(notice{to: subs, topics: []string{"wanted"}})
	}
	backlog := len(f.hub.backlog)
	f.hub.mu.Unlock()
	a := answer{reader: f.w.Reader(), outcome: make(chan outcome, 1)}
	h.Await(a)
	if o := <-a.outcome; !errors.Is(o.err, ErrTopicsLost) || backlog != 2 {
		t.Errorf("got %v after a backlog of %d", o, backlog)
	}
}

func TestTopicsAreNotOfferedToAFullQueue(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	f.do(func(call Call) { h.Subscribe(Subscription{Prefix: true}, true, call) })
	const fit = 8
	topics := slices.Repeat([]string{strings.Repeat("t", maxQueue/fit-topicOverhead)}, 1000)
	f.hub.catchUpAndLock()
	defer f.hub.mu.Unlock()
	f.hub.route(notice{to: f.hub.keyspaces["ks"], topics: topics})
	if f.hub.offers != fit+1 {
		t.Errorf("%d topics were offered", f.hub.offers)
	}
}

func TestEveryPrefixOfATopicMatches(t *testing.T) {
	for seed := range uint64(200) {
		g := generator{rand.New(rand.NewPCG(seed, 1))}
		word := func() string { return string(some(g, 5, func() byte { return "ab"[g.IntN(2)] })) }
		subs := newSubscribers()
		for _, prefix := range some(g, 20, word) {
			subs.prefixes.Set(prefix, struct{}{})
		}
		topic := word()
		var want []Subscription
		for size := len(topic); size >= 0; size-- {
			if _, found := subs.prefixes.Get(topic[:size]); found {
				want = append(want, Subscription{Topic: topic[:size], Prefix: true})
			}
		}
		if got := subs.matching(topic); !slices.Equal(got, want) {
			t.Fatalf("seed %d: %q matches %v, want %v", seed, topic, got, want)
		}
	}
}

func TestClosingDoesNotWaitForALongListOfLocks(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	tx := f.begin(h)
	var names [][]byte
	for i := range 10_000 {
		names = append(names, fmt.Append(nil, i))
	}
	a := answer{reader: f.w.Reader(), outcome: make(chan outcome, 1)}
	tx.Lock(f.w, names, false, a)
	testutil.Eventually(t, "a lock is taken", func() bool { return len(tx.tx.root.describe().Held) > 0 })
	h.Close()
	f.Close()
	if o := <-a.outcome; !errors.Is(o.err, ErrHandle) || f.conn.held.Load() != 0 {
		t.Errorf("the request got %v, and %d bytes are held", o.err, f.conn.held.Load())
	}
}
