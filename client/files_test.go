package client_test

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"kvd/client"
	"kvd/cmd/kvd/server"
	"kvd/internal/limits"
	"kvd/internal/testutil"
)

func TestFilesAndTheirErrors(t *testing.T) {
	t.Parallel()
	c, ctx := dial(t, ownNode(t)), t.Context()
	const value = "\x00\r\n\xff"
	cas := set(t, c, "/dir/file", value)
	if file, err := c.Get(ctx, "/dir/file"); err != nil || string(file.Value) != value || file.CAS != cas {
		t.Fatalf("got %+v, %v", file, err)
	}
	for path, want := range map[string]client.Info{"/dir": {IsDir: true, Size: 1}, "/dir/file": {CAS: cas, Size: 4}} {
		if got, err := c.Stat(ctx, path); got != want || err != nil {
			t.Errorf("stat %s: got %+v, %v", path, got, err)
		}
	}
	wantError(t, errOf(c.Get(ctx, "/none")), client.ErrNotFound)
	wantError(t, errOf(c.Stat(ctx, "/none")), client.ErrNotFound)
	wantError(t, errOf(c.List(ctx, "/none")), client.ErrNotFound)
	wantError(t, errOf(c.List(ctx, "/dir/file")), client.ErrNotDir)
	wantError(t, errOf(c.Get(ctx, "/dir")), client.ErrIsDir)
	wantError(t, errOf(c.Get(ctx, "a b")), client.ErrBadPath)
	wantError(t, errOf(c.Set(ctx, "/dir/file", cas+1, nil)), client.ErrCASMismatch)
	wantError(t, errOf(c.Set(ctx, "/ctl/name", client.Any, nil)), client.ErrDenied)
	wantError(t, errOf(c.Set(ctx, "/big", client.Any, make([]byte, limits.Value+1))), client.ErrTooLarge)
	wantError(t, errOf(c.Set(ctx, "/big", client.Any, make([]byte, limits.Frame+1))), client.ErrTooLarge)
	wantError(t, errOf(c.Txn(ctx, client.OpSet("/new", client.Any, nil), client.OpCheck("/dir/file", client.Missing))), client.ErrCASMismatch)
	wantError(t, errOf(c.Get(ctx, "/new")), client.ErrNotFound)
	testutil.Must(t, c.Delete(ctx, "/dir/file", cas))
	wantError(t, errOf(c.Get(ctx, "/dir/file")), client.ErrNotFound)

	testutil.Must(t, c.Close())
	wantError(t, errOf(c.Get(ctx, "/none")), client.ErrClosed)
	wantError(t, errOf(c.NewSession(ctx)), client.ErrClosed)
}

func TestConcurrentCallersGetTheirOwnReplies(t *testing.T) {
	t.Parallel()
	c := dial(t, ownNode(t))
	var callers sync.WaitGroup
	for i := range 500 {
		callers.Go(func() {
			path := fmt.Sprint("/caller/", i)
			cas, setErr := c.Set(t.Context(), path, client.Missing, []byte(path))
			if file, err := c.Get(t.Context(), path); setErr != nil || err != nil || string(file.Value) != path || file.CAS != cas {
				t.Errorf("%s: got %+v, %v, %v", path, file, setErr, err)
			}
		})
	}
	callers.Wait()
}

// fill writes more than a stream may queue.
func fill(t *testing.T, c *client.Client) (paths []string) {
	for i := range 40 {
		paths = append(paths, fmt.Sprintf("/big/%02d", i))
		set(t, c, paths[i], strings.Repeat("x", 300<<10))
	}
	return paths
}

func TestSnapshotStaysStillWhileItsWalkReadsAndWrites(t *testing.T) {
	t.Parallel()
	c, ctx := dial(t, ownNode(t)), t.Context()
	want := fill(t, c)
	snapshot, err := c.Snapshot(ctx)
	testutil.Must(t, err)
	var got []string
	for file, err := range snapshot.Walk(ctx, "/big/*") {
		testutil.Must(t, err)
		testutil.Must(t, c.Delete(ctx, want[len(want)-1-len(got)], client.Any))
		again, err := snapshot.Get(ctx, file.Path)
		testutil.Must(t, err)
		if !bytes.Equal(again.Value, file.Value) || file.CAS > snapshot.Rev() {
			t.Fatalf("%s differs between the walk and a read", file.Path)
		}
		got = append(got, file.Path)
	}
	if !slices.Equal(got, want) {
		t.Errorf("walked %v", got)
	}
	testutil.Must(t, snapshot.Close())
	wantError(t, errOf(snapshot.Get(ctx, want[0])), client.ErrClosed)
}

func TestWalkCanBeLeftEarly(t *testing.T) {
	t.Parallel()
	c := dial(t, ownNode(t))
	paths := fill(t, c)
	for range 3 {
		for file, err := range c.Walk(t.Context(), "/big/*") {
			testutil.Must(t, err)
			if file.Path != paths[0] {
				t.Fatal("the walk starts at", file.Path)
			}
			break
		}
	}
}

func pull(t *testing.T, events iter.Seq2[client.Event, error]) func() (client.Event, error) {
	next, stop := iter.Pull2(events)
	t.Cleanup(stop)
	return func() (client.Event, error) {
		event, err, _ := next()
		return event, err
	}
}

func TestSlowWatcherMissesNothing(t *testing.T) {
	t.Parallel()
	c := dial(t, ownNode(t))
	next := pull(t, c.Watch(t.Context(), "/big/*", 0))
	set(t, c, "/big/first", "")
	testutil.Must(t, errOf(next()))
	for _, path := range fill(t, c) {
		if event, err := next(); event.Path != path || err != nil {
			t.Fatalf("got %s, %v; want %s", event.Path, err, path)
		}
	}
}

func shortHistory(o *server.Options) { o.History = 10 }

// outrunHistory writes until rev can no longer be watched from.
func outrunHistory(t *testing.T, c *client.Client, rev int64) {
	testutil.Eventually(t, "the history moves on", func() bool {
		testutil.Must(t, errOf(c.Txn(t.Context(), slices.Repeat([]client.Op{client.OpSet("/noise", client.Any, nil)}, 100)...)))
		for _, err := range c.Watch(t.Context(), "/noise", rev) {
			if err != nil {
				wantError(t, err, client.ErrCompacted)
			}
			return err != nil
		}
		return false
	})
}

func TestWatchEndsWithItsCause(t *testing.T) {
	t.Parallel()
	c := dial(t, ownNode(t))
	wantError(t, errOf(pull(t, c.Watch(t.Context(), "no slash", 0))()), client.ErrBadPath)
	ctx, cancel := context.WithCancel(t.Context())
	cancelled, closed := c.Watch(ctx, "/a", 0), c.Watch(t.Context(), "/a", 0)
	go cancel()
	wantError(t, errOf(pull(t, cancelled)()), context.Canceled)
	go c.Close()
	wantError(t, errOf(pull(t, closed)()), client.ErrClosed)
}

func TestClientLinksNoServerCode(t *testing.T) {
	t.Parallel()
	deps, err := exec.Command("go", "list", "-deps", ".").Output()
	testutil.Must(t, err)
	for _, heavy := range []string{"raft", "bbolt", "prometheus", "kvd/store"} {
		if bytes.Contains(deps, []byte(heavy)) {
			t.Errorf("the client depends on %s", heavy)
		}
	}
}

// The node is in this process, so its allocations are counted too.
func BenchmarkRequests(b *testing.B) {
	c, value := dial(b, ownNode(b)), make([]byte, 256)
	set(b, c, "/file", string(value))
	for name, request := range map[string]func() error{
		"Get": func() error { return errOf(c.Get(b.Context(), "/file")) },
		"Set": func() error { return errOf(c.Set(b.Context(), "/file", client.Any, value)) },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			b.SetParallelism(32)
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if err := request(); err != nil {
						b.Error(err)
						return
					}
				}
			})
		})
	}
}
