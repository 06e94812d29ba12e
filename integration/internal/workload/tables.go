package workload

import (
	"context"
	"fmt"

	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/proto/obig/obigclient"
)

const (
	keyspace  = "faults"
	cellTable = "cells"
	column    = "c"
)

// handle is a keyspace or a transaction on a connection in obigstore's text protocol.
type handle struct {
	conn *obigclient.Conn
	id   int64
}

// do sends a command on the handle. An argument is a string, an int or nil.
func (h handle) do(
	ctx context.Context, command string, arguments ...any,
) (obigclient.Reply, error) {
	args := []obigclient.Arg{obigclient.Text(command), obigclient.Int(h.id)}
	for _, argument := range arguments {
		if argument == nil {
			args = append(args, obigclient.Nil())
		} else {
			args = append(args, obigclient.Text(fmt.Sprint(argument)))
		}
	}
	return h.conn.Do(ctx, obigclient.Write, args...)
}

// get returns "" for a missing cell.
func (h handle) get(ctx context.Context, table, key string) (string, error) {
	reply, err := h.do(ctx, "SGETDD", table, 1, nil, 1, key, 1, column)
	// The reply has the last key, this key, its number of columns, and then the
	// column's name, value and time.
	if err != nil || len(reply.Elements) < 5 {
		return "", err
	}
	return string(reply.Elements[4]), nil
}

func (h handle) put(ctx context.Context, table, key string, value any) error {
	_, err := h.do(ctx, "SPUT", table, 1, key, 1, column, value, nil)
	return err
}

// transaction runs body and commits if it succeeds. committing reports whether COMMIT
// was sent, since only then can the outcome be unknown.
func (h handle) transaction(
	ctx context.Context, level string, body func(tx handle) error,
) (committing bool, err error) {
	reply, err := h.do(ctx, "BEGIN", level)
	if err != nil {
		return false, err
	}
	tx := handle{h.conn, reply.Number}
	if err := body(tx); err != nil {
		_, _ = tx.do(ctx, "ABORT") // it may be gone already
		return false, err
	}
	_, err = tx.do(ctx, "COMMIT")
	return true, err
}

func (w *Workload) dialer(n *harness.Node) *obigclient.Dialer {
	dialer, err := obigclient.NewDialer([]string{n.ObigAddr}, "", "", nil)
	if err != nil {
		w.t.Fatal(err)
	}
	return dialer
}

func open(ctx context.Context, dialer *obigclient.Dialer) (handle, error) {
	conn, err := dialer.Dial(ctx, 0)
	if err != nil {
		return handle{}, fmt.Errorf("%w: %s", kverr.ErrUnavailable, err.Error())
	}
	id, err := conn.OpenKeyspace(ctx, keyspace, true)
	if err != nil {
		conn.Close()
		return handle{}, err
	}
	return handle{conn, id}, nil
}

// withTables runs use on a connection of its own, in a cluster that has no faults.
func (w *Workload) withTables(n *harness.Node, use func(context.Context, handle) error) {
	w.t.Helper()
	dialer := w.dialer(n)
	defer dialer.Close()
	ctx, cancel := w.request()
	defer cancel()
	tables, err := open(ctx, dialer)
	if err == nil {
		err = use(ctx, tables)
	}
	if err != nil {
		w.t.Fatalf("tables on %s: %v", n.Name, err)
	}
}

type tableStep func(context.Context, actor, handle) error

// onTables starts a client that repeats step on one node, and redials when its
// connection is lost.
func (w *Workload) onTables(kind string, n *harness.Node, step tableStep) {
	dialer := w.dialer(n)
	var tables handle
	w.repeat(kind, n.Name, func(a actor) (err error) {
		ctx, cancel := w.request()
		defer cancel()
		if tables.conn == nil || tables.conn.Err() != nil {
			tables, err = open(ctx, dialer)
			if err != nil {
				return err
			}
		}
		return step(ctx, a, tables)
	}, dialer.Close)
}

func (w *Workload) cellRequests(writeShare int) tableStep {
	return func(ctx context.Context, a actor, tables handle) error {
		return w.doCell(ctx, tables, w.draw(a, writeShare))
	}
}

func (w *Workload) doCell(ctx context.Context, tables handle, op check.Op) (err error) {
	op.Call = w.now()
	switch op.Action {
	case check.Get:
		op.Value, err = tables.get(ctx, cellTable, op.Key)
	case check.Set:
		err = tables.put(ctx, cellTable, op.Key, op.Value)
	case check.Delete:
		_, err = tables.do(ctx, "CDEL", cellTable, op.Key, column)
	}
	op.Return = w.now()
	op.Outcome = w.recordOutcome(op.Client, err)
	w.record(func() { w.cells = append(w.cells, op) })
	return err
}
