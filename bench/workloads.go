package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"
)

// A workload is one row of the results.
type workload struct {
	name    string
	run     func(trial, context.Context, pool) (sample, error)
	callers int
	at      placement
	target  target
	// basic workloads need only put and get.
	basic   bool
	kvdOnly bool
	// doozer workloads use kvd's streaming doozer port.
	doozer bool
	// like names the workload whose figures stand for the other systems, if not this one.
	like string
}

// A target is what kvd must reach. Its zero fields ask for nothing.
type target struct {
	rate      float64 // times etcd's
	ownRate   float64 // times the sample's baseline
	p50, p99  bool    // no worse than etcd's
	p50AtMost time.Duration
}

// workloads lists them in the order in which they run. Those that leave a cluster
// changed, by more data or a restart, come last.
func workloads() []workload {
	var all []workload
	add := func(kind string, w workload, placements ...placement) {
		for _, w.at = range placements {
			w.name = kind + "-" + w.at.name
			if w.doozer {
				w.name, w.like, w.kvdOnly = "doozer-"+w.name, w.name, true
			}
			all = append(all, w)
		}
	}
	basic := func(kind string, run func(trial, context.Context, pool) (sample, error), p99 bool, rates [3]float64) {
		add(kind+"-1", workload{run: run, callers: 1, basic: true, target: target{rate: 1}}, onFollower)
		for i, callers := range []int{1, 64, 1024} {
			w := workload{run: run, callers: callers, basic: true, target: target{rate: rates[i], p99: p99}}
			add(fmt.Sprint(kind, "-", callers), w, onLeader, spread)
		}
		add(kind+"-64", workload{run: run, callers: 64, doozer: true}, onLeader, spread)
	}
	basic("write", trial.writes, true, [3]float64{1, 2, 3})
	basic("read", trial.reads, false, [3]float64{2, 4, 5})
	add("scan", workload{run: trial.scans, callers: 1, target: target{rate: 1}}, onLeader, spread)
	add("watch-1000", workload{run: trial.fanOut, callers: 1000, target: target{rate: 2}}, onLeader, spread)
	add("watch-delay", workload{run: trial.fanOut, callers: 1, target: target{p50: true}}, onFollower)
	crowded := workload{run: trial.crowdedWrites, callers: 64, kvdOnly: true, target: target{ownRate: 0.8}}
	crowded.doozer = true
	add("crowded-64", crowded, onLeader, spread)
	add("sput-64", workload{run: trial.rowWrites, callers: 64, target: target{rate: 3}}, onLeader, spread)
	return append(all,
		workload{name: "leader-killed", run: leaderStops(syscall.SIGKILL), target: target{p50: true, p50AtMost: 1500 * time.Millisecond}},
		workload{name: "leader-stopped", run: leaderStops(syscall.SIGTERM), target: target{p50AtMost: 300 * time.Millisecond}},
	)
}

// perform connects the workload's callers, if it has any, and runs it.
func (t trial) perform(ctx context.Context) (sample, error) {
	conns, err := t.connect(ctx, t.at, t.callers, t.dialer())
	if err != nil {
		return sample{}, err
	}
	defer conns.close()
	return t.run(t, ctx, conns)
}

func (t trial) dialer() dialer {
	if t.doozer {
		return dialDoozer
	}
	return t.dial
}

func (t trial) writes(ctx context.Context, conns pool) (sample, error) {
	return t.measure(ctx, t.callers, 1, func(caller int) operation {
		w, conn := t.data.newWriter(), conns.of(caller, t.callers)
		return timed(func(ctx context.Context) error { return w.write(ctx, conn(), rand.IntN(t.data.size())) })
	})
}

func (t trial) reads(ctx context.Context, conns pool) (sample, error) {
	return t.measure(ctx, t.callers, 1, func(caller int) operation {
		conn := conns.of(caller, t.callers)
		return timed(func(ctx context.Context) error { return t.data.read(ctx, conn(), rand.IntN(t.data.size())) })
	})
}

func (t trial) scans(ctx context.Context, conns pool) (sample, error) {
	return t.measure(ctx, t.callers, t.data.size(), func(caller int) operation {
		conn := conns.of(caller, t.callers)
		return timed(func(ctx context.Context) error { return t.data.checkScan(conn().(scanner).scan(ctx, t.data.dir)) })
	})
}
