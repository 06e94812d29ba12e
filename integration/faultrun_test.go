package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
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

// TestShortFaultRun injects each fault once, and a few in a mixed cluster.
func TestShortFaultRun(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	const clusters = 2
	seed := firstSeed()
	random := rand.New(rand.NewPCG(seed, 0))
	order := random.Perm(len(faults))
	for i := range clusters {
		run := faultRun{seed: seed + uint64(i), nodes: 3}
		for _, f := range order[i*len(order)/clusters : (i+1)*len(order)/clusters] {
			run.plan = append(run.plan, faults[f])
		}
		t.Run(fmt.Sprintf("seed=%d,part=%d", seed, i+1), run.test)
	}
	mixed := faultRun{seed: seed + clusters, nodes: 3, mixed: true}
	mixed.plan = slices.Concat(mixedFaults, draw(random, faults, 3))
	t.Run(fmt.Sprintf("seed=%d,mixed", seed), mixed.test)
}

// TestLongFaultRun draws its faults. Every fourth cluster has five nodes, and every
// fifth is a mix of the release and the binary under test.
func TestLongFaultRun(t *testing.T) {
	if *faultRounds == 0 {
		t.Skip("needs -faults.rounds")
	}
	first := firstSeed()
	for done := 0; done < *faultRounds; done += roundsPerCluster {
		seed := first + uint64(done/roundsPerCluster)
		run := faultRun{seed: seed, nodes: 3, mixed: seed%5 == 0}
		if seed%4 == 0 {
			run.nodes = 5
		}
		kinds := faults
		if run.mixed {
			kinds = slices.Concat(faults, slices.Repeat(mixedFaults, 4))
		}
		run.plan = draw(rand.New(rand.NewPCG(seed, 0)), kinds, min(*faultRounds-done, roundsPerCluster))
		t.Run(fmt.Sprint("seed=", seed), run.test)
	}
}

func draw(random *rand.Rand, kinds []fault, count int) []fault {
	plan := make([]fault, count)
	for i := range plan {
		plan[i] = kinds[random.IntN(len(kinds))]
	}
	return plan
}

// A faultRun is one cluster, and the faults that strike it in turn.
type faultRun struct {
	seed  uint64
	nodes int
	mixed bool // some nodes run the release
	plan  []fault
}

func (run faultRun) test(t *testing.T) {
	t.Parallel()
	seed := run.seed
	sizes := harness.SmallSizes()
	if seed%2 == 1 {
		sizes = append(sizes, "large-writes=1") // every transfer is then staged in two parts
	}
	c := harness.New(t, harness.Options{Nodes: run.nodes, Proxied: true, Failpoints: sizes})
	release := ""
	if run.mixed {
		release = harness.ReleaseBinary(t)
		for _, n := range c.Nodes[:run.nodes/2+int(seed%2)] {
			n.Binary = release
		}
	}
	c.StartAll()
	clients := workload.Start(t, c, seed)
	inj := &injector{t: t, Cluster: c, release: release, Rand: rand.New(rand.NewPCG(seed, 1<<32))}
	for _, f := range run.plan {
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
	harness.SkipUnlessLong(t)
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
