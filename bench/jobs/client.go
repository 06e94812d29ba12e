package jobs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"kvd/proto/obig/obigclient"
	"kvd/proto/obig/textframe"
)

// window is how many requests a pipeline sends before it waits for their replies. It is the
// same at every size, so that a larger job is a longer load and not a heavier one.
const window = 100

// A request is a command and its arguments: strings, integers and nil.
type request []any

func (r request) args() []obigclient.Arg {
	args := make([]obigclient.Arg, len(r))
	for i, word := range r {
		switch word := word.(type) {
		case nil:
			args[i] = obigclient.Nil()
		case string:
			args[i] = obigclient.Text(word)
		case int:
			args[i] = obigclient.Int(int64(word))
		case int64:
			args[i] = obigclient.Int(word)
		default:
			panic(fmt.Sprintf("a request cannot hold a %T", word))
		}
	}
	return args
}

// failed names the request's command in err, unless that is nil.
func (r request) failed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", r[0], err)
}

// A check judges the reply to the request at position i of a pipeline.
type check func(i int, reply obigclient.Reply) error

func wrong(reply obigclient.Reply, want string) error {
	got := "+OK"
	switch reply.Kind {
	case textframe.Int:
		got = fmt.Sprint(reply.Number)
	case textframe.Array:
		got = fmt.Sprintf("%.40q", reply.Elements[:min(len(reply.Elements), 4)])
	}
	return fmt.Errorf("got %s, want %s", got, want)
}

func isOK(_ int, reply obigclient.Reply) error {
	if reply.Kind != textframe.OK {
		return wrong(reply, "+OK")
	}
	return nil
}

// isNumber accepts a handle, a revision or a size, all of which are positive.
func isNumber(_ int, reply obigclient.Reply) error {
	if reply.Kind != textframe.Int || reply.Number <= 0 {
		return wrong(reply, "a positive number")
	}
	return nil
}

func isArray(want ...string) check {
	return func(_ int, reply obigclient.Reply) error {
		same := func(got []byte, want string) bool { return string(got) == want }
		if reply.Kind != textframe.Array || !slices.EqualFunc(reply.Elements, want, same) {
			return wrong(reply, fmt.Sprintf("%.40q", want))
		}
		return nil
	}
}

// A client is a connection in the text protocol.
type client struct{ conn *obigclient.Conn }

func (c client) start(r ...any) *obigclient.Call {
	return c.conn.Start(obigclient.Write, request(r).args()...)
}

// open sends a request that streams or waits.
func (c client) open(r ...any) *obigclient.Stream {
	return c.conn.Open(obigclient.Pause, request(r).args()...)
}

func (c client) do(ctx context.Context, r ...any) (obigclient.Reply, error) {
	reply, err := c.conn.Do(ctx, obigclient.Write, request(r).args()...)
	return reply, request(r).failed(err)
}

func (c client) checked(ctx context.Context, r request, is check) (obigclient.Reply, error) {
	reply, err := c.do(ctx, r...)
	if err != nil {
		return reply, err
	}
	return reply, r.failed(is(0, reply))
}

func (c client) ok(ctx context.Context, r ...any) error {
	_, err := c.checked(ctx, r, isOK)
	return err
}

func (c client) number(ctx context.Context, r ...any) (int64, error) {
	reply, err := c.checked(ctx, r, isNumber)
	return reply.Number, err
}

func (c client) array(ctx context.Context, want []string, r ...any) error {
	_, err := c.checked(ctx, r, isArray(want...))
	return err
}

// pipeline sends n requests, a window at a time, and checks their replies.
func (c client) pipeline(ctx context.Context, n int, next func(i int) request, is check) error {
	for first := 0; first < n; first += window {
		var calls []*obigclient.Call
		for i := first; i < min(first+window, n); i++ {
			calls = append(calls, c.start(next(i)...))
		}
		for offset, call := range calls {
			i := first + offset
			reply, err := call.Wait(ctx)
			if err == nil {
				err = is(i, reply)
			}
			if err != nil {
				return fmt.Errorf("%s %d of %d: %w", next(i)[0], i+1, n, err)
			}
		}
	}
	return nil
}

// openAll calls open for each of n positions, and returns once the node has acted on what that
// sent. Such requests have no reply yet, so a NOOP follows each window of them.
func (c client) openAll(
	ctx context.Context, n int, open func(i int) *obigclient.Stream,
) ([]*obigclient.Stream, error) {
	streams := make([]*obigclient.Stream, n)
	for i := range streams {
		streams[i] = open(i)
		if (i+1)%window != 0 && i+1 != n {
			continue
		}
		if err := c.ok(ctx, "NOOP"); err != nil {
			return nil, err
		}
	}
	return streams, nil
}

// closeAll cancels streams, and fails if one of them had failed.
func closeAll(streams []*obigclient.Stream) error {
	for _, stream := range streams {
		if err := stream.Close(); err != nil {
			return err
		}
	}
	return nil
}

// awaitOK waits for a stream to end with +OK.
func awaitOK(ctx context.Context, stream *obigclient.Stream) error {
	reply, err := stream.Next(ctx)
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err != nil {
		return err
	}
	return wrong(reply, "+OK")
}

// refusedWith returns nil if err is the error reply with that code.
func refusedWith(code obigclient.Code, err error) error {
	if errors.Is(err, code) {
		return nil
	}
	return errors.Join(fmt.Errorf("the request was not refused with %d", int(code)), err)
}
