package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"kvd/proto/obig/obigclient"
)

const (
	// bystanderPause is the time from a reply to the bystander's next request. A stall
	// may have lasted this long, or twice as long if it stops only writes, before it is seen.
	bystanderPause = 4 * time.Millisecond
	bystanderFile  = "/bystander"
)

// A bystander writes a small file and reads it back, on a connection of its own. It never
// retries, so a refusal is an error and not a long wait.
type bystander struct {
	conn     *obigclient.Conn
	value    []byte
	rev      int64
	answered atomic.Int64 // requests so far
}

func (b *bystander) write(ctx context.Context) error {
	b.value = strconv.AppendInt(nil, b.rev, 10)
	reply, err := b.conn.Do(ctx, obigclient.Write, obigclient.Text("SET"),
		obigclient.Text(bystanderFile), obigclient.Int(b.rev), obigclient.Bytes(b.value))
	if err != nil {
		return err
	}
	if reply.Number <= b.rev {
		return wrong("revision %d after %d", reply.Number, b.rev)
	}
	b.rev = reply.Number
	return nil
}

func (b *bystander) read(ctx context.Context) error {
	reply, err := b.conn.Do(ctx, obigclient.Read,
		obigclient.Text("GET"), obigclient.Text(bystanderFile))
	if err != nil {
		return err
	}
	fields := reply.Fields()
	rev := fields.Int()
	value := fields.Bytes()
	if rev != b.rev || !bytes.Equal(value, b.value) {
		return wrong("read %q at revision %d, want %q at %d", value, rev, b.value, b.rev)
	}
	return nil
}

// during makes requests while work runs. It returns the waits for them, oldest first.
func (b *bystander) during(ctx context.Context, work func() error) ([]wait, error) {
	var waits []wait
	done := make(chan struct{})
	failure := make(chan error)
	go func() {
		var err error
		waits, err = b.repeat(ctx, done)
		failure <- err
	}()
	workErr := work()
	close(done)
	err := <-failure
	return waits, cmp.Or(workErr, err)
}

// repeat makes requests until done is closed.
func (b *bystander) repeat(ctx context.Context, done <-chan struct{}) ([]wait, error) {
	var waits []wait
	for {
		w, err := b.request(ctx)
		if err != nil {
			return nil, err
		}
		waits = append(waits, w)
		select {
		case <-done:
			return waits, nil
		case <-time.After(bystanderPause):
		}
	}
}

// request makes the next request, which is a write and a read in turn.
func (b *bystander) request(ctx context.Context) (wait, error) {
	request := b.write
	if b.answered.Load()%2 == 1 {
		request = b.read
	}
	start := time.Now()
	err := request(ctx)
	w := wait{start: start, length: time.Since(start)}
	if err != nil {
		return w, fmt.Errorf("the bystander, after %s ms: %w", millis(w.length), err)
	}
	b.answered.Add(1)
	return w, nil
}

// A wait is the time from one of the bystander's requests to its reply.
type wait struct {
	start  time.Time
	length time.Duration
}

// worstWait is the longest of the waits that began by end.
func worstWait(waits []wait, end time.Time) time.Duration {
	var worst time.Duration
	for _, w := range waits {
		if !w.start.After(end) {
			worst = max(worst, w.length)
		}
	}
	return worst
}
