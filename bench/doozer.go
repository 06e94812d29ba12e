package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	pb "kvd/proto/doozer/streampb"
)

const (
	anyCas = int64(-1)
	// A session lives 6 s from a check-in, whose reply is held for 3 s. So it cannot
	// lapse between two check-ins that are each answered within this time.
	checkinLimit = 4500 * time.Millisecond
)

// doozerConn is a pipelined client of the streaming dialect, with no failover.
type doozerConn struct {
	socket  net.Conn
	ctx     context.Context // its cause is why the connection ended
	end     context.CancelCauseFunc
	running sync.WaitGroup
	queued  chan struct{}

	mu      sync.Mutex
	out     []byte
	tag     int32
	waiting map[int32]chan *pb.Response
}

func dialDoozer(ctx context.Context, host string) (conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(host, kvdDoozerPort))
	if err != nil {
		return nil, err
	}
	c := &doozerConn{socket: socket, queued: make(chan struct{}, 1), waiting: map[int32]chan *pb.Response{}}
	c.ctx, c.end = context.WithCancelCause(ctx)
	c.running.Go(func() { c.end(c.sendQueued()) })
	c.running.Go(func() { c.end(c.receive()) })
	return c, nil
}

func (c *doozerConn) close() {
	c.end(net.ErrClosed)
	c.socket.Close()
	c.running.Wait()
}

func (c *doozerConn) sendQueued() error {
	var batch []byte
	for {
		select {
		case <-c.queued:
		case <-c.ctx.Done():
			return nil
		}
		c.mu.Lock()
		batch, c.out = c.out, batch[:0]
		c.mu.Unlock()
		if _, err := c.socket.Write(batch); err != nil {
			return err
		}
	}
}

func (c *doozerConn) receive() error {
	in := bufio.NewReaderSize(c.socket, 64<<10)
	frame := make([]byte, 4)
	for {
		if _, err := io.ReadFull(in, frame[:4]); err != nil {
			return err
		}
		size := int(binary.BigEndian.Uint32(frame[:4]))
		frame = slices.Grow(frame[:0], size)[:size]
		if _, err := io.ReadFull(in, frame); err != nil {
			return err
		}
		reply := new(pb.Response)
		if err := proto.Unmarshal(frame, reply); err != nil {
			return err
		}
		c.mu.Lock()
		replies := c.waiting[reply.GetTag()]
		if reply.GetFlags()&int32(pb.Response_DONE) != 0 {
			delete(c.waiting, reply.GetTag())
		}
		c.mu.Unlock()
		select {
		case replies <- reply:
		default: // no workload lets a request have two replies waiting
			return wrong("nobody waits for %v", reply)
		}
	}
}

func (c *doozerConn) send(verb pb.Request_Verb, request *pb.Request) <-chan *pb.Response {
	replies := make(chan *pb.Response, 1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tag++
	request.Tag, request.Verb, c.waiting[c.tag] = &c.tag, &verb, replies
	start := len(c.out)
	c.out, _ = proto.MarshalOptions{}.MarshalAppend(append(c.out, 0, 0, 0, 0), request) // no field is required
	binary.BigEndian.PutUint32(c.out[start:], uint32(len(c.out)-start-4))
	if start == 0 {
		c.queued <- struct{}{} // has room: the sender took the last signal before it emptied out
	}
	return replies
}

func (c *doozerConn) await(ctx context.Context, replies <-chan *pb.Response) (*pb.Response, error) {
	select {
	case reply := <-replies:
		if reply.ErrCode != nil {
			return nil, fmt.Errorf("%v %s", reply.GetErrCode(), reply.GetErrDetail())
		}
		return reply, nil
	case <-c.ctx.Done():
		return nil, context.Cause(c.ctx)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (c *doozerConn) put(ctx context.Context, key string, value []byte) (int64, error) {
	reply, err := c.await(ctx, c.send(pb.Request_SET, &pb.Request{Path: &key, Cas: new(anyCas), Value: value}))
	return reply.GetCas(), err
}

func (c *doozerConn) get(ctx context.Context, key string) ([]byte, int64, error) {
	reply, err := c.await(ctx, c.send(pb.Request_GET, &pb.Request{Path: &key}))
	return reply.GetValue(), reply.GetCas(), err
}

func (c *doozerConn) watch(ctx context.Context, key string) (iter.Seq2[entry, error], error) {
	replies := c.send(pb.Request_WATCH, &pb.Request{Path: &key})
	_, _, err := c.get(ctx, key) // a watch is in force before the next request is answered
	return func(yield func(entry, error) bool) {
		for {
			reply, err := c.await(ctx, replies)
			if !yield(entry{reply.GetPath(), reply.GetValue(), reply.GetSeqn()}, err) || err != nil {
				return
			}
		}
	}, err
}

// startSession checks in again as soon as each held reply arrives, as doozer's clients do.
func (c *doozerConn) startSession(ctx context.Context, id int) (func() error, error) {
	name := fmt.Sprint("bench.", id)
	var ending atomic.Bool
	ended := make(chan error, 1)
	c.running.Go(func() {
		var err error
		for err == nil && !ending.Load() {
			sent := time.Now()
			_, err = c.await(ctx, c.send(pb.Request_CHECKIN, &pb.Request{Path: &name, Cas: new(anyCas)}))
			if took := time.Since(sent); took > checkinLimit {
				err = fmt.Errorf("session %s may have lapsed: a check-in took %v", name, took)
			}
		}
		ended <- err
	})
	return func() error {
		ending.Store(true)
		lapse := <-ended
		_, err := c.await(ctx, c.send(pb.Request_DEL, &pb.Request{Path: new("/session/" + name), Cas: new(anyCas)}))
		return errors.Join(lapse, err)
	}, nil
}
