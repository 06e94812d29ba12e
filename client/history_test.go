package client_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"kvd/client"
	"kvd/internal/testutil"
)

// twoHistories is a client that moves to another cluster when its relay crashes, as it
// would after a restore.
type twoHistories struct {
	*client.Client
	relay         *relay
	before, after *client.Client // connected directly
}

func newTwoHistories(t *testing.T) twoHistories {
	t.Parallel()
	before, after := ownNode(t), ownNode(t)
	h := twoHistories{relay: newRelay(t, before), before: dial(t, before), after: dial(t, after)}
	h.Client = dial(t, h.relay.addr(), after)
	return h
}

// advance raises the revision of c's cluster by count.
func advance(t *testing.T, c *client.Client, count int64) {
	ops := slices.Repeat([]client.Op{client.OpSet("/noise", client.Any, nil)}, int(count))
	testutil.Must(t, errOf(c.Txn(t.Context(), ops...)))
}

// move makes the client change clusters, and shows that a plain read survives that.
func (h twoHistories) move(t *testing.T) {
	set(t, h.after, "/moved", "")
	h.relay.crash()
	testutil.Must(t, errOf(h.Get(t.Context(), "/moved")))
}

func TestWatchEndsInAnotherHistoryThatIsFurtherAhead(t *testing.T) {
	h := newTwoHistories(t)
	next := pull(t, h.Watch(t.Context(), "/noise", 0))
	advance(t, h.before, 1)
	testutil.Must(t, errOf(next()))
	advance(t, h.after, 100)
	h.move(t)
	wantError(t, errOf(next()), client.ErrHistoryChanged)

	snapshot := testutil.Value(h.Snapshot(t.Context()))
	defer snapshot.Close()
	next = pull(t, h.Watch(t.Context(), "/file", snapshot.Rev()+1))
	set(t, h.Client, "/file", "")
	testutil.Must(t, errOf(next()))
}

func TestWatchDoesNotFollowASnapshotOfAnotherHistory(t *testing.T) {
	h := newTwoHistories(t)
	snapshot := testutil.Value(h.Snapshot(t.Context()))
	defer snapshot.Close()
	advance(t, h.after, 100)
	h.move(t)
	next := pull(t, h.Watch(t.Context(), "/noise", snapshot.Rev()+1))
	wantError(t, errOf(next()), client.ErrHistoryChanged)
}

func TestWatchDoesNotStartInTheLostFuture(t *testing.T) {
	h := newTwoHistories(t)
	advance(t, h.before, 100)
	cas := set(t, h.Client, "/file", "")
	h.move(t)
	advance(t, h.after, 10)
	elsewhere := set(t, h.after, "/file", "")
	testutil.Must(t, errOf(pull(t, h.Watch(t.Context(), "/file", elsewhere))()))
	wantError(t, errOf(pull(t, h.Watch(t.Context(), "/file", cas+1))()), client.ErrHistoryChanged)
}

func TestSessionAndLocksEndInAnotherHistoryAndLeaveItAlone(t *testing.T) {
	h, ctx := newTwoHistories(t), t.Context()
	// A cluster takes one revision by itself after a write, which must not upset the count below.
	written := set(t, h.after, "/noise", "")
	hasTicked := func() bool { return testutil.Value(h.after.Rev(ctx)) > written }
	testutil.Eventually(t, "a tick", hasTicked)
	mustLock(t, newSession(t, h.before), "/busy")
	session := newSession(t, h.Client)
	held := mustLock(t, session, "/held")
	awaited := make(chan error, 1)
	go func() { awaited <- errOf(session.Lock(ctx, "/busy")) }()
	h.relay.awaitRequest(t, "ELOCK", 2)
	advance(t, h.after, held.Token()-1-testutil.Value(h.after.Rev(ctx)))
	if cas := set(t, h.after, "/held", "another's"); cas != held.Token() {
		t.Fatalf("the file has CAS %d, and should have the token %d", cas, held.Token())
	}

	h.move(t)
	<-held.Done()
	for _, err := range []error{held.Err(), <-awaited, session.Err()} {
		wantError(t, err, client.ErrHistoryChanged)
		wantError(t, err, client.ErrLapsed)
	}
	testutil.Must(t, held.Unlock(ctx))
	testutil.Must(t, errOf(h.Get(ctx, "/held")))
	wantError(t, errOf(h.Get(ctx, "/session/"+session.Name())), client.ErrNotFound)
	mustLock(t, newSession(t, h.Client), "/busy")
}

func TestScanDoesNotGoOnInAnotherHistory(t *testing.T) {
	h, ctx := newTwoHistories(t), t.Context()
	var rows []client.Row
	for i := range 100 {
		rows = append(rows, client.Row{Key: fmt.Sprint(i), Columns: []client.Column{{Name: "c"}}})
	}
	testutil.Must(t, h.before.Keyspace("shop").Put(ctx, "users", rows...))
	testutil.Must(t, h.after.Keyspace("shop").Put(ctx, "users", rows...))
	scan := h.Keyspace("shop").Scan(ctx, "users", client.Range{})
	var last error
	for _, last = range scan {
		h.relay.crash()
	}
	wantError(t, last, client.ErrHistoryChanged)
	for _, err := range scan {
		testutil.Must(t, err)
	}
}

func TestUpdateDoesNotRunAgainInAnotherHistory(t *testing.T) {
	h, ctx := newTwoHistories(t), t.Context()
	update := func(tx *client.Tx) error {
		h.move(t)
		return tx.Delete(ctx, "users", "alice")
	}
	wantError(t, h.Keyspace("shop").Update(ctx, update), client.ErrHistoryChanged)
	testutil.Must(t, h.Keyspace("shop").Update(ctx, update))
}

func TestWriteWithACASIsNotSentToAnotherHistory(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	before, after := newRelay(t, ownNode(t)), ownNode(t)
	// The client can reach the other cluster only once the gate opens.
	gate := newRelay(t, after)
	gate.freeze()
	c := dial(t, before.addr(), gate.addr())
	cas := set(t, c, "/file", "")
	before.crash()
	testutil.Eventually(t, "the client to look for another node", func() (dialled bool) {
		gate.change(func() { dialled = len(gate.clients) > 0 })
		return dialled
	})
	// The write asks for its context's Done only once it waits for a node.
	waiting := &awaitedContext{Context: ctx, awaited: make(chan struct{})}
	outcome := make(chan error, 1)
	go func() { outcome <- errOf(c.Txn(waiting, client.OpCheck("/file", cas))) }()
	<-waiting.awaited
	gate.change(func() {
		gate.frozen = false
		closeAll(gate.clients)
	})
	wantError(t, <-outcome, client.ErrHistoryChanged)
}

// awaitedContext closes awaited when its Done is first called.
type awaitedContext struct {
	context.Context
	awaited chan struct{}
	once    sync.Once
}

func (c *awaitedContext) Done() <-chan struct{} {
	c.once.Do(func() { close(c.awaited) })
	return c.Context.Done()
}
