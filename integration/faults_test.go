package integration

import (
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"kvd/integration/internal/harness"
)

// A fault does its harm and lets it last. Repairs follow by themselves.
type fault struct {
	name    string
	inflict func(*saboteur)
}

var faults = []fault{
	{"kill the leader", func(s *saboteur) { s.kill(s.leader) }},
	{"kill one node", func(s *saboteur) { s.kill(s.pick(1)...) }},
	{"kill two nodes", func(s *saboteur) { s.kill(s.pick(2)...) }},
	{"kill all nodes", func(s *saboteur) { s.kill(s.Nodes...) }},
	{"stop the leader cleanly", func(s *saboteur) { s.leader.Stop(); s.doomed = append(s.doomed, s.leader) }},
	{"pause the leader past an election", func(s *saboteur) { s.leader.Pause(); s.awaitSuccessor() }},
	{"cut the leader off", func(s *saboteur) { s.Net.Isolate(s.leader); s.awaitSuccessor() }},
	{"cut a node off until it loses its locks", func(s *saboteur) { s.Net.Isolate(s.pick(1)[0]); time.Sleep(6 * time.Second); s.linger() }},
	{"cut the leader's links one way", (*saboteur).cutOneWay},
	{"cut links at random", (*saboteur).cutAtRandom},
	{"delay and drop on every link", (*saboteur).degradeLinks},
	{"crash in a checkpoint", func(s *saboteur) { s.failAt("crash", "checkpoint/partial", "store/before-write", "store/after-write") }},
	{"crash in a log trim", func(s *saboteur) { s.failAt("crash", "log/trimming", "log/trimmed") }},
	{"crash in a log write", func(s *saboteur) { s.failAt("crash", "log/before-write", "log/after-write") }},
	{"crash in a snapshot install", (*saboteur).crashInInstall},
	{"freeze the leader's disk", func(s *saboteur) { s.stall(s.leader, "log/before-write"); s.awaitSuccessor() }},
	{"stall a disk briefly", func(s *saboteur) { s.stall(s.pick(1)[0], s.oneOf(diskWrites...)); s.linger() }},
	{"fail a disk", func(s *saboteur) { s.failAt("eio", diskWrites...) }},
	{"fill a disk", (*saboteur).fillDisk},
}

var (
	diskWrites = []string{
		"log/before-write", "log/after-write", "store/before-write", "store/after-write", "votes/before-write", "votes/after-write",
	}
	installSteps = []string{"install/receiving", "install/received", "install/recorded", "install/adopted"}
)

type saboteur struct {
	*harness.Cluster
	*rand.Rand
	t      *testing.T
	leader *harness.Node // when the round began
	doomed []*harness.Node
	undo   []func()
}

func (s *saboteur) pick(count int) (nodes []*harness.Node) {
	for _, i := range s.Perm(len(s.Nodes))[:count] {
		nodes = append(nodes, s.Nodes[i])
	}
	return nodes
}

func (s *saboteur) oneOf(choices ...string) string { return choices[s.IntN(len(choices))] }

// linger lets a fault last for less or more than an election.
func (s *saboteur) linger() { time.Sleep(time.Duration(100+s.IntN(1200)) * time.Millisecond) }

func (s *saboteur) awaitSuccessor() {
	s.Leader(s.Others(s.leader)...)
	s.linger()
}

func (s *saboteur) kill(nodes ...*harness.Node) {
	for _, n := range nodes {
		n.Signal(syscall.SIGKILL)
	}
	for _, n := range nodes {
		n.Wait()
	}
	s.doomed = append(s.doomed, nodes...)
	s.linger()
}

// addNoise puts a bad link under whatever else the round brings.
func (s *saboteur) addNoise() {
	pair := s.pick(2)
	s.Net.Set(pair[0], pair[1], harness.Fault{Delay: time.Duration(s.IntN(10)) * time.Millisecond, Drop: 0.005})
}

func (s *saboteur) degradeLinks() {
	s.eachLink(func() harness.Fault {
		return harness.Fault{Delay: time.Duration(s.IntN(80)) * time.Millisecond, Drop: s.Float64() / 10}
	})
}

func (s *saboteur) cutAtRandom() {
	for range 2 {
		s.eachLink(func() harness.Fault { return harness.Fault{Cut: s.IntN(4) == 0, CutCalls: s.IntN(4) == 0} })
	}
}

func (s *saboteur) eachLink(draw func() harness.Fault) {
	for _, from := range s.Nodes {
		for _, to := range s.Others(from) {
			s.Net.Set(from, to, draw())
		}
	}
	s.linger()
}

func (s *saboteur) cutOneWay() {
	outbound := s.IntN(2) == 0
	for _, other := range s.Others(s.leader) {
		if outbound {
			s.Net.Set(s.leader, other, harness.Fault{Cut: true})
		} else {
			s.Net.Set(other, s.leader, harness.Fault{Cut: true})
		}
	}
	s.awaitSuccessor()
}

func (s *saboteur) stall(n *harness.Node, point string) {
	n.Failpoint(point + "=stall")
	n.WaitLog("failpoint hit: " + point + "\n")
	s.undo = append(s.undo, func() { n.Failpoint(point + "=off") })
}

func (s *saboteur) failAt(action string, points ...string) {
	n := s.pick(1)[0]
	s.awaitDeath(n, s.oneOf(points...)+"="+action)
}

func (s *saboteur) fillDisk() {
	s.awaitDeath(s.pick(1)[0], s.oneOf("max-file-bytes=20000", "max-file-bytes=40000", "log/before-write=enospc", "store/before-write=enospc"))
}

func (s *saboteur) awaitDeath(n *harness.Node, setting string) {
	n.Failpoint(setting)
	if code := n.Wait(); code != 1 && !strings.HasSuffix(setting, "=crash") {
		s.t.Errorf("%s exited with %d on %s", n.Name, code, setting)
	}
	s.doomed = append(s.doomed, n)
	s.linger()
}

func (s *saboteur) crashInInstall() {
	n := s.pick(1)[0]
	n.Kill()
	awaitLogTrimmedPast(s.t, s.Cluster, n)
	n.Start(s.oneOf(installSteps...) + "=crash")
	n.Wait()
	s.doomed = append(s.doomed, n)
}

// repair also makes sure that no node has stopped without being told to.
func (s *saboteur) repair() {
	s.Net.Heal()
	for _, n := range s.Others(s.doomed...) {
		if n.Resume(); !n.Running() {
			s.t.Fatalf("%s has exited by itself", n.Name)
		}
	}
	for _, undo := range s.undo {
		undo()
	}
	s.doomed, s.undo = nil, nil
	s.StartAll()
}
