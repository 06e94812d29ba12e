package main

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"path/filepath"
	"strings"

	"kvd/client"
)

const (
	kvdDoozerPort = "8047"
	kvdHTTPPort   = "8049"
	kvdObigPort   = "12050"
	rowTable      = "rows"
)

type kvd struct {
	binary string
	source string // the commit that was built, or the file that was given
	pprof  bool
}

// buildKvd builds in kvd's own module, so that etcd's dependencies have no say in its versions.
func buildKvd(ctx context.Context, dir string) (kvd, error) {
	root, err := output(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "kvd")
	if err != nil {
		return kvd{}, err
	}
	k := kvd{binary: filepath.Join(dir, "kvd")}
	// The error is ignored, because a source archive has no commit.
	k.source, _ = output(ctx, "git", "-C", root, "describe", "--always", "--dirty")
	_, err = output(ctx, "go", "build", "-C", root, "-o", k.binary, "./cmd/kvd")
	return k, err
}

func (kvd) name() string           { return "kvd" }
func (kvd) supports(workload) bool { return true }

func (kvd) ports() []string {
	return []string{"8046", kvdDoozerPort, "8048", kvdHTTPPort, kvdObigPort}
}

func (k kvd) version(context.Context) (string, error) {
	return strings.TrimSpace("kvd " + k.source), nil
}

func (k kvd) command(hosts []string, i int, dir string) ([]string, error) {
	var members []string
	for j, host := range hosts {
		members = append(members, nodeName(j)+"="+host)
	}
	args := []string{
		k.binary, "serve", "--id", nodeName(i), "--data", dir, "--host", hosts[i],
		"--cluster", strings.Join(members, ","),
	}
	if k.pprof {
		args = append(args, "--pprof")
	}
	return args, nil
}

func (kvd) status(ctx context.Context, host string) (status, error) {
	body, err := httpGet(ctx, host, kvdHTTPPort, "/v1/status")
	if err != nil {
		return status{}, err
	}
	var reply struct {
		ID, Leader string
		Term       uint64
	}
	err = json.Unmarshal(body, &reply)
	return status{leads: reply.Leader == reply.ID, term: reply.Term}, err
}

func (kvd) dial(ctx context.Context, host string) (conn, error) {
	c, err := client.Dial(ctx, client.Config{Addrs: []string{host}})
	if err != nil {
		return nil, err
	}
	return kvdConn{c, c.Keyspace("bench")}, nil
}

type kvdConn struct {
	*client.Client
	keyspace *client.Keyspace
}

func (c kvdConn) close() { c.Close() }

func (c kvdConn) put(ctx context.Context, key string, value []byte) (int64, error) {
	return c.Set(ctx, key, client.Any, value)
}

func (c kvdConn) get(ctx context.Context, key string) ([]byte, int64, error) {
	file, err := c.Get(ctx, key)
	if errors.Is(err, client.ErrNotFound) {
		err = nil
	}
	return file.Value, file.CAS, err
}

func (c kvdConn) create(ctx context.Context, entries []entry) error {
	sets := each(entries, func(e entry) client.Op {
		return client.OpSet(e.key, client.Any, e.value)
	})
	_, err := c.Txn(ctx, sets...)
	return err
}

func (c kvdConn) watch(ctx context.Context, key string) (iter.Seq2[entry, error], error) {
	events := c.Watch(ctx, key, 0)
	return func(yield func(entry, error) bool) {
		events(func(e client.Event, err error) bool {
			return yield(entry{key: e.Path, value: e.Value, rev: e.Rev}, err)
		})
	}, nil
}

func (c kvdConn) scan(ctx context.Context, dir string) iter.Seq2[entry, error] {
	return fileEntries(c.Walk(ctx, dir+"*"))
}

func fileEntries(files iter.Seq2[client.File, error]) iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		files(func(f client.File, err error) bool {
			return yield(entry{key: f.Path, value: f.Value, rev: f.CAS}, err)
		})
	}
}

func (c kvdConn) putRow(ctx context.Context, key string, value []byte) error {
	cells := each(columns[:], func(name string) client.Column {
		return client.Column{Name: name, Value: value}
	})
	return c.keyspace.Put(ctx, rowTable, client.Row{Key: key, Columns: cells})
}

func (c kvdConn) getRow(ctx context.Context, key string) ([][]byte, error) {
	row, err := c.keyspace.Get(ctx, rowTable, key)
	return each(row.Columns, func(cell client.Column) []byte { return cell.Value }), err
}
