package main

import (
	"cmp"
	"context"
	"iter"
	"net"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

const (
	etcdClientPort = "2379"
	etcdPeerPort   = "2380"
	etcdPage       = 10_000
)

type etcd struct{ binary string }

// buildEtcd returns the binary that Go's build cache keeps of the tool in go.mod.
func buildEtcd(ctx context.Context) (string, error) {
	return output(ctx, "go", "tool", "-n", "go.etcd.io/etcd/server/v3")
}

func (etcd) name() string             { return "etcd" }
func (etcd) supports(w workload) bool { return !w.kvdOnly }
func (etcd) ports() []string          { return []string{etcdClientPort, etcdPeerPort} }

func (e etcd) version(ctx context.Context) (string, error) {
	text, err := output(ctx, e.binary, "--version")
	return "etcd " + field(text, "etcd Version"), err
}

func etcdURL(host, port string) string { return "http://" + net.JoinHostPort(host, port) }

func (e etcd) command(hosts []string, i int, dir string) ([]string, error) {
	var members []string
	for j, host := range hosts {
		members = append(members, nodeName(j)+"="+etcdURL(host, etcdPeerPort))
	}
	clients := etcdURL(hosts[i], etcdClientPort)
	peers := etcdURL(hosts[i], etcdPeerPort)
	return []string{
		e.binary, "--name", nodeName(i), "--data-dir", dir,
		"--initial-cluster", strings.Join(members, ","),
		"--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
	}, nil
}

func (e etcd) status(ctx context.Context, host string) (status, error) {
	// A gRPC client would wait out a pause after a refused connection.
	if _, err := httpGet(ctx, host, etcdClientPort, "/version"); err != nil {
		return status{}, err
	}
	c, err := e.client(ctx, host)
	if err != nil {
		return status{}, err
	}
	defer c.Close()
	reply, err := c.Status(ctx, etcdURL(host, etcdClientPort))
	if err != nil {
		return status{}, err
	}
	return status{leads: reply.Leader == reply.Header.MemberId, term: reply.RaftTerm}, nil
}

func (etcd) client(ctx context.Context, host string) (*clientv3.Client, error) {
	return clientv3.New(clientv3.Config{
		Context:   ctx,
		Endpoints: []string{etcdURL(host, etcdClientPort)},
		Logger:    zap.NewNop(),
	})
}

func (e etcd) dial(ctx context.Context, host string) (conn, error) {
	c, err := e.client(ctx, host)
	return etcdConn{c}, err
}

type etcdConn struct{ *clientv3.Client }

func (c etcdConn) close() { c.Close() }

func (c etcdConn) put(ctx context.Context, key string, value []byte) (int64, error) {
	reply, err := c.Put(ctx, key, string(value))
	if err != nil {
		return 0, err
	}
	return reply.Header.Revision, nil
}

func (c etcdConn) get(ctx context.Context, key string) ([]byte, int64, error) {
	reply, err := c.Get(ctx, key)
	if err != nil || len(reply.Kvs) == 0 {
		return nil, 0, err
	}
	return reply.Kvs[0].Value, reply.Kvs[0].ModRevision, nil
}

func (c etcdConn) create(ctx context.Context, entries []entry) error {
	puts := each(entries, func(e entry) clientv3.Op {
		return clientv3.OpPut(e.key, string(e.value))
	})
	_, err := c.Txn(ctx).Then(puts...).Commit()
	return err
}

func etcdEntry(kv *mvccpb.KeyValue) entry {
	return entry{key: string(kv.Key), value: kv.Value, rev: kv.ModRevision}
}

func (c etcdConn) watch(ctx context.Context, key string) (iter.Seq2[entry, error], error) {
	replies := c.Watch(ctx, key, clientv3.WithCreatedNotify())
	created := <-replies
	return func(yield func(entry, error) bool) {
		for reply := range replies {
			for _, event := range reply.Events {
				if !yield(etcdEntry(event.Kv), nil) {
					return
				}
			}
			if err := reply.Err(); err != nil {
				yield(entry{}, err)
				return
			}
		}
	}, created.Err()
}

func (c etcdConn) scan(ctx context.Context, dir string) iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		var rev int64 // of the first page; 0 asks for the latest
		from := dir
		end := clientv3.GetPrefixRangeEnd(dir)
		for {
			page, err := c.Get(ctx, from,
				clientv3.WithRange(end), clientv3.WithLimit(etcdPage), clientv3.WithRev(rev))
			if err != nil {
				yield(entry{}, err)
				return
			}
			for _, kv := range page.Kvs {
				if !yield(etcdEntry(kv), nil) {
					return
				}
			}
			if !page.More {
				return
			}
			from = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
			rev = cmp.Or(rev, page.Header.Revision)
		}
	}
}

func (c etcdConn) putRow(ctx context.Context, key string, value []byte) error {
	text := string(value)
	puts := each(columns[:], func(name string) clientv3.Op {
		return clientv3.OpPut(rowTable+key+name, text)
	})
	_, err := c.Txn(ctx).Then(puts...).Commit()
	return err
}

func (c etcdConn) getRow(ctx context.Context, key string) ([][]byte, error) {
	reply, err := c.Get(ctx, rowTable+key, clientv3.WithPrefix())
	if err != nil {
		return nil, err
	}
	return each(reply.Kvs, func(kv *mvccpb.KeyValue) []byte { return kv.Value }), nil
}
