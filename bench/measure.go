package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// An operation makes one request, checks the reply, and says how long it took.
type operation func(context.Context) (time.Duration, error)

func timed(request func(context.Context) error) operation {
	return func(ctx context.Context) (time.Duration, error) {
		start := time.Now()
		err := request(ctx)
		return time.Since(start), err
	}
}

// A sample is one measurement. What was not measured is 0.
type sample struct {
	rate                 float64 // operations a second
	p50, p99             time.Duration
	serverCPU, clientCPU time.Duration // per operation; the server's is of all nodes together
	memory               int64         // the highest peak of a node
	baseline             float64       // the rate without whatever the workload adds
	pauses               []time.Duration
	failed, elections    int
}

// against returns s with the rate of baseline to compare it to, and the faults of both.
func (s sample) against(baseline sample) sample {
	s.baseline = baseline.rate
	s.failed += baseline.failed
	s.elections += baseline.elections
	return s
}

// A trial is one workload on one cluster.
type trial struct {
	*cluster
	workload
	duration time.Duration
	// profiles is the common start of the paths of its CPU profiles, or "" for none.
	profiles string
}

// The phases of a measurement.
const (
	warming = iota
	counting
	finished
)

// measure has each caller repeat its operation, first to warm up and then for t.duration.
// One operation counts as weight of them, such as the keys of a scan.
func (t trial) measure(
	ctx context.Context, callers, weight int, operationOf func(caller int) operation,
) (sample, error) {
	_, term, err := t.leader(ctx)
	if err != nil {
		return sample{}, err
	}
	ctx, abort := expiring(ctx, 2*t.duration+patience)
	defer abort(nil)
	var (
		phase, failed atomic.Int32
		begin, end    usage
		running       sync.WaitGroup
		latencies     = make([][]time.Duration, callers)
		warm          = time.Now().Add(t.duration / 6)
	)
	// The first caller moves the phases on between its operations, so that with a
	// lone caller no operation is counted in part.
	advance := func() (err error) {
		now := time.Now()
		switch {
		case phase.Load() == warming && now.After(warm):
			t.profile(ctx, &running, abort)
			begin, err = t.usage()
			phase.Store(counting)
		case phase.Load() == counting && now.Sub(begin.at) >= t.duration:
			phase.Store(finished)
			end, err = t.usage()
		}
		return err
	}
	peaks := t.sampleMemory()
	for caller := range callers {
		op := operationOf(caller)
		running.Go(func() {
			var taken []time.Duration
			for phase.Load() != finished && ctx.Err() == nil {
				latency, err := op(ctx)
				switch {
				case errors.Is(err, errWrong):
					abort(err)
				case err != nil:
					failures := failed.Add(1)
					if failures == 1 && ctx.Err() == nil {
						log.Printf("%s %s: a request failed: %v", t.system.name(), t.name, err)
					}
				case phase.Load() == counting:
					taken = append(taken, latency)
				}
				if caller == 0 {
					if err := advance(); err != nil {
						abort(err)
					}
				}
			}
			latencies[caller] = taken
		})
	}
	running.Wait()
	memory := peaks()
	if err := t.failure(); err != nil {
		return sample{}, err
	}
	if err := context.Cause(ctx); err != nil {
		return sample{}, err
	}
	all := slices.Concat(latencies...)
	if len(all) == 0 {
		return sample{}, fmt.Errorf("no request succeeded, and %d failed", failed.Load())
	}
	slices.Sort(all)
	count := len(all) * weight
	_, lastTerm, err := t.leader(ctx)
	return sample{
		rate:      float64(count) / end.at.Sub(begin.at).Seconds(),
		p50:       percentile(all, 50),
		p99:       percentile(all, 99),
		serverCPU: (end.server - begin.server) / time.Duration(count),
		clientCPU: (end.client - begin.client) / time.Duration(count),
		memory:    slices.Max(memory[:]),
		failed:    int(failed.Load()),
		elections: int(lastTerm - term),
	}, err
}
