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
	run     runner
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

// A runner takes the measurement of a workload, over the connections made for it.
type runner func(trial, context.Context, pool) (sample, error)

// A target is what kvd must reach. Its zero fields ask for nothing.
type target struct {
	rate      float64 // times etcd's
	ownRate   float64 // times the sample's baseline
	p50, p99  bool    // no worse than etcd's
	p50AtMost time.Duration
}

// workloads lists the workloads in the order in which they run. Those that leave a
// cluster changed, by more data or a restart, come last.
func workloads() []workload {
	var all []workload
	add := func(kind string, w workload, placements ...placement) {
		for _, at := range placements {
			w.at = at
			w.name = kind + "-" + at.name
			if w.doozer {
				w.like = w.name
				w.name = "doozer-" + w.name
				w.kvdOnly = true
			}
			all = append(all, w)
		}
	}
	// rates are the targets for 1, 64 and 1024 callers.
	basic := func(kind string, run runner, p99 bool, rates [3]float64) {
		lone := workload{run: run, callers: 1, basic: true, target: target{rate: 1}}
		add(kind+"-1", lone, onFollower)
		for i, callers := range []int{1, 64, 1024} {
			goal := target{rate: rates[i], p99: p99}
			w := workload{run: run, callers: callers, basic: true, target: goal}
			add(fmt.Sprint(kind, "-", callers), w, onLeader, spread)
		}
		add(kind+"-64", workload{run: run, callers: 64, doozer: true}, onLeader, spread)
	}
	basic("write", trial.writes, true, [3]float64{1, 2, 3})
	basic("read", trial.reads, false, [3]float64{2, 4, 5})

	scan := workload{run: trial.scans, callers: 1, target: target{rate: 1}}
	add("scan", scan, onLeader, spread)
	fanOut := workload{run: trial.fanOut, callers: 1000, target: target{rate: 2}}
	add("watch-1000", fanOut, onLeader, spread)
	delay := workload{run: trial.fanOut, callers: 1, target: target{p50: true}}
	add("watch-delay", delay, onFollower)
	crowded := workload{
		run:     trial.crowdedWrites,
		callers: 64,
		kvdOnly: true,
		doozer:  true,
		target:  target{ownRate: 0.8},
	}
	add("crowded-64", crowded, onLeader, spread)
	rows := workload{run: trial.rowWrites, callers: 64, target: target{rate: 3}}
	add("sput-64", rows, onLeader, spread)

	killed := workload{
		name:   "leader-killed",
		run:    leaderStops(syscall.SIGKILL),
		target: target{p50: true, p50AtMost: 1500 * time.Millisecond},
	}
	stopped := workload{
		name:   "leader-stopped",
		run:    leaderStops(syscall.SIGTERM),
		target: target{p50AtMost: 300 * time.Millisecond},
	}
	return append(all, killed, stopped)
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
		w := t.data.newWriter()
		conn := conns.of(caller, t.callers)
		return timed(func(ctx context.Context) error {
			return w.write(ctx, conn(), rand.IntN(t.data.size()))
		})
	})
}

func (t trial) reads(ctx context.Context, conns pool) (sample, error) {
	return t.measure(ctx, t.callers, 1, func(caller int) operation {
		conn := conns.of(caller, t.callers)
		return timed(func(ctx context.Context) error {
			return t.data.read(ctx, conn(), rand.IntN(t.data.size()))
		})
	})
}

func (t trial) scans(ctx context.Context, conns pool) (sample, error) {
	return t.measure(ctx, t.callers, t.data.size(), func(caller int) operation {
		conn := conns.of(caller, t.callers)
		return timed(func(ctx context.Context) error {
			return t.data.checkScan(conn().(scanner).scan(ctx, t.data.dir))
		})
	})
}
