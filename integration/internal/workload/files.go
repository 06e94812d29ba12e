package workload

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"kvd/client"
	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/proto/doozer/doozertest"
)

const (
	keysPerEpoch = 3
	// writeShare is the percentage of a writer's requests that write. Readers are
	// clients of their own, as a writer would spend a partition waiting.
	writeShare = 70
	// ballastBytes per write drive checkpoints, log trims and snapshots.
	ballastBytes = 2048
)

// fileStore is a way to reach files.
type fileStore interface {
	Get(ctx context.Context, path string) (value string, cas int64, err error)
	Set(ctx context.Context, path string, cas int64, value string) (int64, error)
	Del(ctx context.Context, path string, cas int64) error
}

// doozerFiles goes through the streaming doozer port, and never retries.
type doozerFiles struct{ *doozertest.Client }

func (d doozerFiles) Get(ctx context.Context, path string) (string, int64, error) {
	value, cas, err := d.Client.Get(ctx, path)
	return value, cas, doozerError(err)
}

func (d doozerFiles) Set(ctx context.Context, path string, cas int64, value string) (int64, error) {
	cas, err := d.Client.Set(ctx, path, cas, value)
	return cas, doozerError(err)
}

func (d doozerFiles) Del(ctx context.Context, path string, cas int64) error {
	return doozerError(d.Client.Del(ctx, path, cas))
}

// clientFiles goes through obigstore's file commands, with the Go client's retries.
type clientFiles struct{ *client.Client }

func (c clientFiles) Get(ctx context.Context, path string) (string, int64, error) {
	file, err := c.Client.Get(ctx, path)
	if errors.Is(err, client.ErrNotFound) {
		err = nil
	}
	return string(file.Value), file.CAS, err
}

func (c clientFiles) Set(ctx context.Context, path string, cas int64, value string) (int64, error) {
	return c.Client.Set(ctx, path, cas, []byte(value))
}

func (c clientFiles) Del(ctx context.Context, path string, cas int64) error {
	return c.Delete(ctx, path, cas)
}

type fileStep func(context.Context, actor, fileStore) error

// onDoozer starts a client that repeats step on one node, and redials when its
// connection is lost.
func (w *Workload) onDoozer(kind string, n *harness.Node, step fileStep) {
	var conn *doozertest.Client
	hangUp := func() {
		if conn != nil {
			conn.Close()
			conn = nil
		}
	}
	w.repeat(kind, n.Name, func(a actor) (err error) {
		if conn == nil {
			conn, err = doozertest.Dial(w.t.Context(), n.DoozerAddr)
			if err != nil {
				return kverr.ErrUnavailable
			}
		}
		ctx, cancel := w.request()
		defer cancel()
		err = step(ctx, a, doozerFiles{conn})
		if errors.Is(err, errLink) {
			hangUp()
		}
		return err
	}, hangUp)
}

func (w *Workload) startFailoverClient() {
	files := clientFiles{w.cluster.Client()}
	step := w.fileRequests(writeShare)
	w.repeat("Go client", "any node", func(a actor) error {
		ctx, cancel := w.request()
		defer cancel()
		return step(ctx, a, files)
	}, func() {})
}

func key(epoch int64, i int) string { return fmt.Sprintf("/k/%d.%d", epoch, i) }

// draw picks a request. Of writes, one in eight deletes.
func (w *Workload) draw(a actor, writeShare int) check.Op {
	op := check.Op{
		Client: a.name,
		Key:    key(w.epoch.Load(), a.IntN(keysPerEpoch)),
		If:     check.Any,
	}
	switch {
	case a.IntN(100) >= writeShare:
		op.Action = check.Get
	case a.IntN(8) == 0:
		op.Action = check.Delete
	default:
		op.Action = check.Set
		op.Value = fmt.Sprint("v", w.values.Add(1))
	}
	return op
}

// fileRequests makes half of its writes depend on the cas that it last saw.
func (w *Workload) fileRequests(writeShare int) fileStep {
	seen := map[string]int64{}
	return func(ctx context.Context, a actor, files fileStore) error {
		op := w.draw(a, writeShare)
		if a.IntN(2) == 0 {
			op.If = seen[op.Key]
		}
		err := w.doFile(ctx, files, &op)
		if op.Outcome == check.Mismatch {
			op = check.Op{Client: a.name, Key: op.Key, Action: check.Get}
			err = w.doFile(ctx, files, &op)
		}
		seen[op.Key] = op.Cas
		return err
	}
}

// doFile makes a request, fills in its result and times, and adds it to the history.
func (w *Workload) doFile(ctx context.Context, files fileStore, op *check.Op) (err error) {
	op.Call = w.now()
	switch op.Action {
	case check.Get:
		op.Value, op.Cas, err = files.Get(ctx, op.Key)
	case check.Set:
		op.Cas, err = files.Set(ctx, op.Key, op.If, op.Value)
	case check.Delete:
		err = files.Del(ctx, op.Key, op.If)
	}
	op.Return = w.now()
	op.Outcome = w.recordOutcome(op.Client, err)
	w.record(func() { w.files = append(w.files, *op) })
	return err
}

// ballast writes files that nobody checks, only to make the data grow.
func (w *Workload) ballast(ctx context.Context, a actor, files fileStore) error {
	path := fmt.Sprint("/ballast/", a.IntN(64))
	value := strings.Repeat(fmt.Sprint(a.IntN(10)), a.IntN(ballastBytes))
	_, err := files.Set(ctx, path, check.Any, value)
	return err
}
