package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"kvd/proto/doozer/doozertest"
	pb "kvd/proto/doozer/streampb"
)

const (
	anyCas = int64(doozertest.Clobber)
	// A session lives 6 s from a check-in, whose reply is held for 3 s. So it cannot
	// lapse between two check-ins that are each answered within this time.
	checkinLimit = 4500 * time.Millisecond
)

// doozerConn is a connection to kvd's streaming doozer port. It sends with Queue,
// so that the requests of concurrent callers share writes.
type doozerConn struct {
	client   *doozertest.Client
	sessions sync.WaitGroup
}

func dialDoozer(ctx context.Context, host string) (conn, error) {
	client, err := doozertest.Dial(ctx, net.JoinHostPort(host, kvdDoozerPort))
	if err != nil {
		return nil, err
	}
	return &doozerConn{client: client}, nil
}

func (c *doozerConn) close() {
	c.client.Close()
	c.sessions.Wait()
}

// nextReply is call.Next, except that a reply to no request ends the run.
func nextReply(ctx context.Context, call *doozertest.Call) (*pb.Response, error) {
	reply, err := call.Next(ctx)
	if errors.Is(err, doozertest.ErrUnsolicited) {
		return nil, wrong("%v", err)
	}
	return reply, err
}

func (c *doozerConn) do(
	ctx context.Context, verb pb.Request_Verb, r *pb.Request,
) (*pb.Response, error) {
	return nextReply(ctx, c.client.Queue(verb, r))
}

func (c *doozerConn) put(ctx context.Context, key string, value []byte) (int64, error) {
	reply, err := c.do(ctx, pb.Request_SET, &pb.Request{Path: &key, Cas: new(anyCas), Value: value})
	return reply.GetCas(), err
}

func (c *doozerConn) get(ctx context.Context, key string) ([]byte, int64, error) {
	reply, err := c.do(ctx, pb.Request_GET, &pb.Request{Path: &key})
	return reply.GetValue(), reply.GetCas(), err
}

func (c *doozerConn) watch(ctx context.Context, key string) (iter.Seq2[entry, error], error) {
	call := c.client.Queue(pb.Request_WATCH, &pb.Request{Path: &key})
	// A watch is in force before the next request is answered.
	if _, _, err := c.get(ctx, key); err != nil {
		return nil, err
	}
	return func(yield func(entry, error) bool) {
		for {
			reply, err := nextReply(ctx, call)
			event := entry{key: reply.GetPath(), value: reply.GetValue(), rev: reply.GetSeqn()}
			more := yield(event, err)
			if !more || err != nil {
				return
			}
		}
	}, nil
}

// startSession checks in again as soon as each held reply arrives, as doozer's clients do.
func (c *doozerConn) startSession(ctx context.Context, id int) (func() error, error) {
	name := fmt.Sprint("bench.", id)
	var ending atomic.Bool
	ended := make(chan error, 1)
	c.sessions.Go(func() {
		var err error
		for err == nil && !ending.Load() {
			sent := time.Now()
			_, err = c.do(ctx, pb.Request_CHECKIN, &pb.Request{Path: &name, Cas: new(anyCas)})
			if took := time.Since(sent); took > checkinLimit {
				err = fmt.Errorf("session %s may have lapsed: a check-in took %v", name, took)
			}
		}
		ended <- err
	})
	return func() error {
		ending.Store(true)
		lapse := <-ended
		file := "/session/" + name
		_, err := c.do(ctx, pb.Request_DEL, &pb.Request{Path: &file, Cas: new(anyCas)})
		return errors.Join(lapse, err)
	}, nil
}
