package jobs

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"

	"kvd/proto/obig/textframe"
)

// dialSocket opens a connection that sends nothing by itself. It is closed when ctx ends.
func (e *Env) dialSocket(ctx context.Context) (net.Conn, error) {
	var dialer net.Dialer
	socket, err := dialer.DialContext(ctx, "tcp", e.addr)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { socket.Close() })
	e.sockets = append(e.sockets, socket)
	return socket, nil
}

// login is dialSocket and the handshake for a framing, TXT or BIN.
func (e *Env) login(ctx context.Context, framing string) (net.Conn, *bufio.Reader, error) {
	socket, err := e.dialSocket(ctx)
	if err != nil {
		return nil, nil, err
	}
	if _, err := fmt.Fprintf(socket, "guest\nanything\n%s\n0.0.1\n", framing); err != nil {
		return nil, nil, err
	}
	in := bufio.NewReader(socket)
	const replyLines = 5 // the challenge, +OK and three versions
	for range replyLines {
		if _, err := textframe.ReadLine(in); err != nil {
			return nil, nil, fmt.Errorf("handshake: %w", err)
		}
	}
	return socket, in, nil
}

// idleStrangers opens connections that never log in. At the larger size they are as many as a
// node has places for.
func idleStrangers(ctx context.Context, e *Env, n int) (Job, error) {
	path := e.dir + "/file"
	rev, err := e.number(ctx, "SET", path, 0, "v")
	if err != nil {
		return Job{}, err
	}
	for range n {
		if _, err := e.dialSocket(ctx); err != nil {
			return Job{}, err
		}
	}
	run := func(ctx context.Context) error {
		visitor, err := e.connect(ctx)
		if err != nil {
			return err
		}
		defer visitor.conn.Close()
		return visitor.array(ctx, []string{fmt.Sprint(rev), "v"}, "GET", path)
	}
	return Job{Run: run, Repeatable: true}, nil
}

// largeWrites sends as fast as the node reads, which obigclient's bounded queue would not allow.
func largeWrites(ctx context.Context, e *Env, n int) (Job, error) {
	socket, in, err := e.login(ctx, "TXT")
	if err != nil {
		return Job{}, err
	}
	value := make([]byte, 1<<20)
	send := func() error {
		var frame []byte
		for i := range n {
			path := []byte(e.dir + "/" + key(i))
			frame = textframe.AppendID(frame[:0], strconv.Itoa(i))
			frame = textframe.AppendElements(frame, []byte("SET"), path, []byte("-1"), value)
			if _, err := socket.Write(frame); err != nil {
				return err
			}
		}
		return nil
	}
	replies := textframe.NewReader(in)
	receive := func() error {
		for range n {
			reply, err := replies.Read()
			if err != nil {
				return err
			}
			if reply.Kind != textframe.Int {
				return fmt.Errorf("SET: got %c%d, want a revision", reply.Kind, reply.Number)
			}
		}
		return nil
	}
	run := func(context.Context) error {
		sent := make(chan error)
		go func() { sent <- send() }()
		err := receive()
		if err != nil {
			socket.Close() // ends send
		}
		return errors.Join(err, <-sent)
	}
	check := func(ctx context.Context) error { return e.entriesAre(ctx, e.dir, n) }
	return Job{Run: run, Check: check, Repeatable: true}, nil
}
