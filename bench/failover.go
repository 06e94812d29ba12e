package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	stopsPerRound = 3
	// A write that was sent to a dead leader can take seconds to fail. So the writes
	// that probe the cluster start at a steady pace, and none waits for another.
	probeInterval = 5 * time.Millisecond
)

// leaderStops measures how long writes at the followers pause when the leader gets a signal.
func leaderStops(signal syscall.Signal) runner {
	return func(t trial, ctx context.Context, _ pool) (sample, error) {
		var s sample
		for range stopsPerRound {
			leader, _, err := t.leader(ctx)
			if err != nil {
				return s, err
			}
			pause, err := t.stopLeader(ctx, leader, signal)
			if err != nil {
				return s, err
			}
			if err := t.start(leader); err != nil {
				return s, err
			}
			if err := t.awaitAll(ctx); err != nil {
				return s, err
			}
			s.pauses = append(s.pauses, pause)
		}
		return s, nil
	}
}

// stopLeader returns the longest time without an acknowledged write, from the signal
// until the acknowledgement of a write that began after the leader had exited.
func (t trial) stopLeader(
	ctx context.Context, leader int, signal syscall.Signal,
) (time.Duration, error) {
	conns, err := t.connect(ctx, onFollowers, 0, t.dial)
	if err != nil {
		return 0, err
	}
	defer conns.close()
	ctx, end := expiring(ctx, patience)
	var running sync.WaitGroup
	defer running.Wait()
	defer end(nil)

	type ack struct{ sent, received time.Time }
	acks := make(chan ack)
	probe := func(i int) {
		sent := time.Now()
		err := t.data.newWriter().write(ctx, conns.at(i), i%t.data.size())
		if errors.Is(err, errWrong) {
			end(err)
		}
		if err != nil {
			return
		}
		select {
		case acks <- ack{sent, time.Now()}:
		case <-ctx.Done():
		}
	}
	running.Go(func() {
		for i := 0; ; i++ {
			if err := sleep(ctx, probeInterval); err != nil {
				return
			}
			running.Go(func() { probe(i) })
		}
	})
	var times []time.Time
	awaitWriteAfter := func(moment time.Time) error {
		for {
			select {
			case a := <-acks:
				times = append(times, a.received)
				if a.sent.After(moment) {
					return nil
				}
			case <-ctx.Done():
				return fmt.Errorf("wait for a write: %w", context.Cause(ctx))
			}
		}
	}
	if err := awaitWriteAfter(time.Now().Add(50 * probeInterval)); err != nil {
		return 0, err
	}
	times = []time.Time{time.Now()}
	if err := t.nodes[leader].stop(ctx, signal); err != nil {
		return 0, err
	}
	if err := awaitWriteAfter(time.Now()); err != nil {
		return 0, err
	}
	return longestGap(times), nil
}

func longestGap(times []time.Time) (longest time.Duration) {
	slices.SortFunc(times, time.Time.Compare)
	for i := 1; i < len(times); i++ {
		longest = max(longest, times[i].Sub(times[i-1]))
	}
	return longest
}
