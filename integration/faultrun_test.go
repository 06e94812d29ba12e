package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/integration/internal/workload"
)

var (
	faultRounds = flag.Int("faults.rounds", 0, "the number of faults in TestLongFaultRun")
	faultSeed   = flag.Uint64("faults.seed", 0, "the seed of the first cluster of a fault run (default: the clock)")
)

// roundsPerCluster keeps a history short, and with it the run that reproduces a failure.
const roundsPerCluster = 10

// firstSeed decides the faults, their victims and lengths, and each client's
// requests. It cannot decide how processes are scheduled.
func firstSeed() uint64 {
	if *faultSeed != 0 {
		return *faultSeed
	}
	return uint64(time.Now().UnixMilli())
}

// TestShortFaultRun injects each fault once.
func TestShortFaultRun(t *testing.T) {
	t.Parallel()
	const clusters = 2
	seed := firstSeed()
	order := rand.New(rand.NewPCG(seed, 0)).Perm(len(faults))
	for i := range clusters {
		var plan []fault
		for _, f := range order[i*len(order)/clusters : (i+1)*len(order)/clusters] {
			plan = append(plan, faults[f])
		}
		t.Run(fmt.Sprintf("seed=%d,part=%d", seed, i+1), func(t *testing.T) { runFaults(t, seed+uint64(i), 3, plan) })
	}
}

// TestLongFaultRun draws its faults, and gives every fourth cluster five nodes.
func TestLongFaultRun(t *testing.T) {
	if *faultRounds == 0 {
		t.Skip("needs -faults.rounds")
	}
	first := firstSeed()
	for done := 0; done < *faultRounds; done += roundsPerCluster {
		seed := first + uint64(done/roundsPerCluster)
		random := rand.New(rand.NewPCG(seed, 0))
		nodes := 3
		if seed%4 == 0 {
			nodes = 5
		}
		plan := make([]fault, min(*faultRounds-done, roundsPerCluster))
		for i := range plan {
			plan[i] = faults[random.IntN(len(faults))]
		}
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { runFaults(t, seed, nodes, plan) })
	}
}

func runFaults(t *testing.T, seed uint64, nodes int, plan []fault) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: nodes, Proxied: true, Failpoints: harness.SmallSizes()})
	clients := workload.Start(t, c, seed)
	inj := &injector{t: t, Cluster: c, Rand: rand.New(rand.NewPCG(seed, 1<<32))}
	for _, f := range plan {
		clients.AwaitProgress()
		clients.NextEpoch()
		inj.leader = c.Leader()
		t.Logf("%s %s (leader %s)", time.Now().Format("15:04:05.000"), f.name, inj.leader.Name)
		if inj.IntN(3) == 0 {
			inj.addNoise()
		}
		f.inject(inj)
		inj.repair()
	}
	if err := clients.Finish(); err != nil {
		t.Error(err)
	}
	c.CompareReplicas()
}

// With --read-mode local a node that is cut off serves stale reads, which the
// whole chain from clients to checker must bring to light.
func TestFaultRunCatchesStaleReads(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true, Flags: []string{"--read-mode", "local"}})
	clients := workload.Start(t, c, firstSeed())
	clients.AwaitProgress()
	c.Net.Isolate(c.Follower())
	clients.AwaitRequests(300)
	c.Net.Heal()
	verdict := fmt.Sprint(clients.Finish())
	for _, subject := range []string{"files: /k/", "cells: /k/"} {
		if !strings.Contains(verdict, subject) {
			t.Errorf("no complaint of %q in: %s", subject, verdict)
		}
	}
}
