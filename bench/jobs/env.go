package jobs

import (
	"context"
	"fmt"
	"net"

	"kvd/proto/obig/obigclient"
)

// An Env is one set-up's connection to a node, and its own keyspace and directory there.
type Env struct {
	client
	addr       string
	name       string
	dir        string
	keyspace   int64 // a handle
	checkpoint func(context.Context) error
	dialer     *obigclient.Dialer
	sockets    []net.Conn // those that dialer does not own
}

// Open connects to the obigstore port at addr. The name keeps this set-up's data apart from
// earlier ones'. checkpoint makes every node write its changes to its store file.
// The caller must close the Env.
func Open(
	ctx context.Context, addr, name string, checkpoint func(context.Context) error,
) (*Env, error) {
	dialer, err := obigclient.NewDialer([]string{addr}, "", "", nil)
	if err != nil {
		return nil, err
	}
	e := &Env{addr: addr, name: name, dir: "/" + name, checkpoint: checkpoint, dialer: dialer}
	e.client, err = e.connect(ctx)
	if err == nil {
		e.keyspace, err = e.number(ctx, "KSREGISTER", name)
	}
	if err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

// Close closes every connection that the set-up has opened.
func (e *Env) Close() {
	e.dialer.Close()
	for _, socket := range e.sockets {
		socket.Close()
	}
}

// connect opens a further connection.
func (e *Env) connect(ctx context.Context) (client, error) {
	conn, err := e.dialer.Dial(ctx, 0)
	return client{conn}, err
}

// begin opens n transactions.
func (e *Env) begin(ctx context.Context, n int) ([]int64, error) {
	handles := make([]int64, n)
	begin := func(int) request { return request{"BEGIN", e.keyspace} }
	err := e.pipeline(ctx, n, begin, func(i int, reply obigclient.Reply) error {
		handles[i] = reply.Number
		return isNumber(i, reply)
	})
	return handles, err
}

// key is the name of the row or file at position i. Keys sort as their positions do.
func key(i int) string { return fmt.Sprintf("k%09d", i) }

// keys returns the keys from position first up to end.
func keys(first, end int) []any {
	var all []any
	for i := first; i < end; i++ {
		all = append(all, key(i))
	}
	return all
}

// inChunks calls do for consecutive parts of the positions below n.
func inChunks(n int, do func(first, end int) error) error {
	const chunk = 5000
	for first := 0; first < n; first += chunk {
		if err := do(first, min(first+chunk, n)); err != nil {
			return err
		}
	}
	return nil
}

// putRow is the request that writes a row of one cell.
func putRow(handle int64, table, key string) request {
	return request{"SPUT", handle, table, 1, key, 1, "c", "v", nil}
}

// loadRows writes n rows of one cell, whose value is the row's key.
func (e *Env) loadRows(ctx context.Context, table string, n int) error {
	return e.putRows(ctx, e.keyspace, table, n)
}

// putRows is loadRows on any handle.
func (e *Env) putRows(ctx context.Context, handle int64, table string, n int) error {
	return inChunks(n, func(first, end int) error {
		put := request{"SPUT", handle, table, end - first}
		for _, k := range keys(first, end) {
			put = append(put, k, 1, "c", k, nil)
		}
		return e.ok(ctx, put...)
	})
}

// firstKeyIs reads the first key of a table. want is empty for an empty table.
func (e *Env) firstKeyIs(ctx context.Context, handle int64, table string, want ...string) error {
	return e.array(ctx, want, "KGETRANGE", handle, table, 1, nil, nil, 0)
}

// entriesAre checks the number of entries in a directory.
func (e *Env) entriesAre(ctx context.Context, dir string, n int) error {
	want := []string{"-2", fmt.Sprint(n)}
	if n == 0 {
		want = []string{"0", "0"}
	}
	return e.array(ctx, want, "STAT", dir)
}

func (e *Env) exists(ctx context.Context, path string) (bool, error) {
	reply, err := e.do(ctx, "GET", path)
	if err != nil {
		return false, err
	}
	if len(reply.Elements) != 2 {
		return false, wrong(reply, "a cas and a value")
	}
	return string(reply.Elements[0]) != "0", nil
}
