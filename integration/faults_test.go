package integration

import (
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"kvd/integration/internal/harness"
)

// A fault harms the cluster, and returns when the harm has lasted long enough. It does
// not undo it: the caller does that with injector.repair.
type fault struct {
	name   string
	inject func(*injector)
}

var faults = []fault{
	{"kill the leader", func(inj *injector) { inj.kill(inj.leader) }},
	{"kill one node", func(inj *injector) { inj.kill(inj.pick(1)...) }},
	{"kill two nodes", func(inj *injector) { inj.kill(inj.pick(2)...) }},
	{"kill all nodes", func(inj *injector) { inj.kill(inj.Nodes...) }},
	{"stop the leader cleanly", func(inj *injector) {
		inj.leader.Stop()
		inj.stopped = append(inj.stopped, inj.leader)
	}},
	{"pause the leader past an election", func(inj *injector) {
		inj.leader.Pause()
		inj.awaitNewLeader()
	}},
	{"cut the leader off", func(inj *injector) {
		inj.Net.Isolate(inj.leader)
		inj.awaitNewLeader()
	}},
	{"cut a node off until it loses its locks", func(inj *injector) {
		inj.Net.Isolate(inj.pick(1)[0])
		time.Sleep(6 * time.Second)
		inj.holdFault()
	}},
	{"cut the leader's links one way", (*injector).cutOneWay},
	{"cut links at random", (*injector).cutAtRandom},
	{"delay and drop on every link", (*injector).degradeLinks},
	{"crash in a checkpoint", func(inj *injector) {
		inj.failAt("crash", "checkpoint/partial", "store/before-write", "store/after-write")
	}},
	{"crash in a log trim", func(inj *injector) { inj.failAt("crash", "log/trimming", "log/trimmed") }},
	{"crash in a log write", func(inj *injector) {
		inj.failAt("crash", "log/before-write", "log/after-write")
	}},
	{"crash in a snapshot install", (*injector).crashInInstall},
	{"freeze the leader's disk", func(inj *injector) {
		inj.stall(inj.leader, "log/before-write")
		inj.awaitNewLeader()
	}},
	{"stall a disk briefly", func(inj *injector) {
		inj.stall(inj.pick(1)[0], inj.oneOf(diskWrites...))
		inj.holdFault()
	}},
	{"fail a disk", func(inj *injector) { inj.failAt("eio", diskWrites...) }},
	{"fill a disk", (*injector).fillDisk},
	{"slow some disks down", (*injector).slowDisks},
	{"make every link thin", (*injector).thinLinks},
	{"put a node back on an older copy", (*injector).rollBack},
	{"start a clone of a node", (*injector).clone},
	{"join a node and remove it", (*injector).joinAndRemove},
	{"replace a node", func(inj *injector) { inj.replace(inj.pickUpgraded()) }},
	{"transfer leadership", (*injector).transfer},
}

// mixedFaults are drawn besides in a cluster in which some nodes run the release.
var mixedFaults = []fault{
	{"upgrade a node or take it back", (*injector).switchBinary},
}

var (
	diskWrites = []string{
		"log/before-write", "log/after-write",
		"store/before-write", "store/after-write",
		"votes/before-write", "votes/after-write",
	}
	installSteps = []string{
		"install/receiving", "install/received", "install/recorded", "install/adopted",
	}
)

// An injector applies faults to a cluster. All its choices come from its seeded Rand.
type injector struct {
	*harness.Cluster
	*rand.Rand
	t *testing.T
	// release is the released binary in a mixed cluster, and otherwise empty. The first
	// node always runs it, so that the version stays, and the last node never does.
	release string
	joined  int             // how many nodes have been added
	leader  *harness.Node   // when the round began
	stopped []*harness.Node // the nodes that this round's fault has stopped
	undo    []func()        // turn off this round's failpoints
}

// pick returns so many different nodes, at random.
func (inj *injector) pick(count int) (nodes []*harness.Node) {
	for _, i := range inj.Perm(len(inj.Nodes))[:count] {
		nodes = append(nodes, inj.Nodes[i])
	}
	return nodes
}

// upgraded returns the nodes that run the binary under test, in random order.
func (inj *injector) upgraded() []*harness.Node {
	runsRelease := func(n *harness.Node) bool { return n.Binary != "" }
	return slices.DeleteFunc(inj.pick(len(inj.Nodes)), runsRelease)
}

func (inj *injector) pickUpgraded() *harness.Node { return inj.upgraded()[0] }

func (inj *injector) oneOf(choices ...string) string { return choices[inj.IntN(len(choices))] }

// holdFault lets a fault last for a random time, which may be shorter or longer than
// an election.
func (inj *injector) holdFault() {
	time.Sleep(time.Duration(100+inj.IntN(1200)) * time.Millisecond)
}

func (inj *injector) awaitNewLeader() {
	inj.Leader(inj.Others(inj.leader)...)
	inj.holdFault()
}

func (inj *injector) kill(nodes ...*harness.Node) {
	for _, n := range nodes {
		n.Signal(syscall.SIGKILL)
	}
	for _, n := range nodes {
		n.Wait()
	}
	inj.stopped = append(inj.stopped, nodes...)
	inj.holdFault()
}

// addNoise makes one link slow and lossy, in addition to the round's fault.
func (inj *injector) addNoise() {
	pair := inj.pick(2)
	inj.Net.Set(pair[0], pair[1], harness.Fault{Delay: time.Duration(inj.IntN(10)) * time.Millisecond, Drop: 0.005})
}

func (inj *injector) degradeLinks() {
	inj.eachLink(func() harness.Fault {
		return harness.Fault{Delay: time.Duration(inj.IntN(80)) * time.Millisecond, Drop: inj.Float64() / 10}
	})
}

func (inj *injector) thinLinks() {
	inj.eachLink(func() harness.Fault { return harness.Fault{Rate: (16 + inj.IntN(240)) << 10} })
	inj.holdFault()
}

// slowDisks sometimes kills the leader too, so that the election meets the slow disks.
func (inj *injector) slowDisks() {
	nodes := inj.upgraded()
	for _, n := range nodes[:1+inj.IntN(len(nodes))] {
		for _, setting := range slowDisk(time.Duration(20+inj.IntN(280)) * time.Millisecond) {
			point, _, _ := strings.Cut(setting, "=")
			n.Failpoint(setting)
			inj.undo = append(inj.undo, func() { n.Failpoint(point + "=off") })
		}
	}
	inj.holdFault()
	if inj.IntN(2) == 0 {
		inj.kill(inj.leader)
		inj.awaitNewLeader()
	}
}

func (inj *injector) cutAtRandom() {
	for range 2 {
		inj.eachLink(func() harness.Fault { return harness.Fault{Cut: inj.IntN(4) == 0, CutCalls: inj.IntN(4) == 0} })
	}
}

func (inj *injector) eachLink(draw func() harness.Fault) {
	for _, from := range inj.Nodes {
		for _, to := range inj.Others(from) {
			inj.Net.Set(from, to, draw())
		}
	}
	inj.holdFault()
}

func (inj *injector) cutOneWay() {
	outbound := inj.IntN(2) == 0
	for _, other := range inj.Others(inj.leader) {
		if outbound {
			inj.Net.Set(inj.leader, other, harness.Fault{Cut: true})
		} else {
			inj.Net.Set(other, inj.leader, harness.Fault{Cut: true})
		}
	}
	inj.awaitNewLeader()
}

func (inj *injector) stall(n *harness.Node, point string) {
	n.Failpoint(point + "=stall")
	n.WaitLog("failpoint hit: " + point + "\n")
	inj.undo = append(inj.undo, func() { n.Failpoint(point + "=off") })
}

// failAt gives a random node the action at one of the failpoints, and waits for its exit.
func (inj *injector) failAt(action string, points ...string) {
	n := inj.pick(1)[0]
	inj.stopByFailpoint(n, inj.oneOf(points...)+"="+action)
}

func (inj *injector) fillDisk() {
	n := inj.pick(1)[0]
	setting := inj.oneOf("max-file-bytes=20000", "max-file-bytes=40000",
		"log/before-write=enospc", "store/before-write=enospc")
	inj.stopByFailpoint(n, setting)
}

// stopByFailpoint applies a setting that is fatal to the node, and waits for its exit.
func (inj *injector) stopByFailpoint(n *harness.Node, setting string) {
	n.Failpoint(setting)
	code := n.Wait()
	if code != 1 && !strings.HasSuffix(setting, "=crash") {
		inj.t.Errorf("%s exited with %d on %s", n.Name, code, setting)
	}
	inj.stopped = append(inj.stopped, n)
	inj.holdFault()
}

func (inj *injector) crashInInstall() {
	n := inj.pick(1)[0]
	n.Kill()
	awaitLogTrimmedPast(inj.t, inj.Cluster, n)
	n.Start(inj.oneOf(installSteps...) + "=crash")
	n.Wait()
	inj.stopped = append(inj.stopped, n)
}

// repair ends every fault and restarts the stopped nodes. It fails the test if any
// other node has exited.
func (inj *injector) repair() {
	inj.Net.Heal()
	for _, n := range inj.Others(inj.stopped...) {
		n.Resume()
		if !n.Running() {
			inj.t.Fatalf("%s has exited by itself", n.Name)
		}
	}
	for _, undo := range inj.undo {
		undo()
	}
	inj.stopped = nil
	inj.undo = nil
	inj.StartAll()
}
