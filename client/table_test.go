package client_test

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"kvd/client"
	"kvd/internal/testutil"
)

func row(key, column, value string) client.Row {
	return client.Row{Key: key, Columns: []client.Column{{Name: column, Value: []byte(value)}}}
}

func TestRowsAndColumns(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	wantError(t, errOf(k.Get(ctx, "t", "k")), client.ErrNotFound)
	stamped := row("k", "\xff", "\x00\r\n")
	stamped.Columns[0].Time = time.UnixMicro(1234)
	testutil.Must(t, k.Put(ctx, "t", stamped, row("k", "", "")))

	got, err := k.Get(ctx, "t", "k")
	if err != nil || len(got.Columns) != 2 || got.Value("") == nil || string(got.Value("\xff")) != "\x00\r\n" ||
		got.Columns[0].Time.IsZero() || got.Columns[1].Time.UnixMicro() != 1234 {
		t.Fatalf("got %+v, %v", got, err)
	}
	testutil.Must(t, k.Delete(ctx, "t", "k", "\xff"))
	wantError(t, errOf(k.Get(ctx, "t", "k", "\xff")), client.ErrNotFound)
	testutil.Must(t, errOf(k.Get(ctx, "t", "k")))
	testutil.Must(t, k.Delete(ctx, "t", "k"))
	wantError(t, errOf(k.Get(ctx, "t", "k")), client.ErrNotFound)
}

func TestScanPagesThroughEveryKindOfRange(t *testing.T) {
	t.Parallel()
	k := dial(t, ownNode(t)).Keyspace("shop")
	// 96 keys: a reverse scan's second page ends on the empty one.
	keys := []string{"", "\x00"}
	for i := range 94 {
		keys = append(keys, fmt.Sprintf("%02d", i))
	}
	var rows []client.Row
	for _, key := range keys {
		rows = append(rows, row(key, "c", ""))
	}
	testutil.Must(t, k.Put(t.Context(), "t", rows...))

	for _, r := range []client.Range{{}, {From: "05"}, {To: "80"}, {From: "05", To: "80", Limit: 32}, {Limit: 33}, {From: "80", To: "05"}} {
		for _, r.Reverse = range []bool{false, true} {
			want := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return key < r.From || (r.To != "" && key >= r.To) })
			if r.Reverse {
				slices.Reverse(want)
			}
			if r.Limit > 0 {
				want = want[:r.Limit]
			}
			var got []string
			for row, err := range k.Scan(t.Context(), "t", r) {
				testutil.Must(t, err)
				got = append(got, row.Key)
			}
			if !slices.Equal(got, want) {
				t.Errorf("%+v: got %q", r, got)
			}
		}
	}
}

func TestCollidingUpdatesAreSerializable(t *testing.T) {
	t.Parallel()
	node, ctx := ownNode(t), t.Context()
	const workers = 12
	for name, count := range map[string]func(*client.Tx, int) (int, error){
		"read": func(tx *client.Tx, _ int) (int, error) {
			row, err := tx.Get(ctx, "t", "count")
			if errors.Is(err, client.ErrNotFound) {
				return 0, nil
			}
			n, _ := strconv.Atoi(string(row.Value("n")))
			return n, err
		},
		"locks in both orders, then scan": func(tx *client.Tx, worker int) (n int, _ error) {
			if err := tx.Lock(ctx, fmt.Sprint(worker%2), fmt.Sprint(1-worker%2)); err != nil {
				return 0, err
			}
			return countRows(t, tx)
		},
		"scan": func(tx *client.Tx, _ int) (int, error) { return countRows(t, tx) },
	} {
		k := dial(t, node).Keyspace(name)
		var running sync.WaitGroup
		for worker := range workers {
			running.Go(func() {
				err := k.Update(ctx, func(tx *client.Tx) error {
					n, err := count(tx, worker)
					if err != nil {
						return err
					}
					return tx.Put(ctx, "t", row("count", "n", fmt.Sprint(n+1)), row(fmt.Sprint("row", worker), "n", ""))
				})
				if err != nil {
					t.Errorf("%s: %v", name, err)
				}
			})
		}
		running.Wait()
		if got, err := k.Get(ctx, "t", "count"); string(got.Value("n")) != fmt.Sprint(workers) {
			t.Errorf("%s: counted to %s, %v", name, got.Value("n"), err)
		}
	}
}

func countRows(t *testing.T, tx *client.Tx) (n int, _ error) {
	for _, err := range tx.Scan(t.Context(), "t", client.Range{From: "row0", To: "row:"}) {
		if err != nil {
			return 0, err
		}
		n++
	}
	return n, nil
}

func TestFailedUpdateWritesNothingAndFreesItsLocks(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	changedMind := errors.New("changed my mind")
	for want, finish := range map[error]func(*client.Tx) error{
		changedMind: func(*client.Tx) error { return changedMind },
		client.ErrTooLarge: func(tx *client.Tx) error {
			_ = tx.Put(ctx, "t", row(string(make([]byte, 1<<20)), "c", ""))
			return nil
		},
	} {
		wantError(t, k.Update(ctx, func(tx *client.Tx) error {
			return errors.Join(tx.Lock(ctx, "name"), tx.Put(ctx, "t", row("k", "c", "")), finish(tx))
		}), want)
		wantError(t, errOf(k.Get(ctx, "t", "k")), client.ErrNotFound)
	}
}

func TestUpdateRunsAgainIfItsNodeIsLostBeforeTheCommit(t *testing.T) {
	t.Parallel()
	node, ctx := ownNode(t), t.Context()
	first := newRelay(t, node)
	k, runs := dial(t, first.addr(), node).Keyspace("shop"), 0
	testutil.Must(t, k.Update(ctx, func(tx *client.Tx) error {
		runs++
		if runs == 1 {
			first.crash()
		}
		return tx.Put(ctx, "t", row("k", "run", fmt.Sprint(runs)))
	}))
	if got, err := k.Get(ctx, "t", "k"); string(got.Value("run")) != "2" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestViewSeesOneStateAndCannotWrite(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	testutil.Must(t, k.Put(ctx, "t", row("a", "c", "")))
	testutil.Must(t, k.View(ctx, func(tx *client.Tx) error {
		testutil.Must(t, errOf(tx.Get(ctx, "t", "a")))
		testutil.Must(t, k.Put(ctx, "t", row("b", "c", "")))
		wantError(t, errOf(tx.Get(ctx, "t", "b")), client.ErrNotFound)
		wantError(t, tx.Delete(ctx, "t", "a"), client.ErrDenied)
		return nil
	}))
}
