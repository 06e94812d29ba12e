package integration

import (
	"fmt"
	"strings"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// These are the faults of the fault run that an operator causes, on purpose or by mistake.

// rollBack puts a node back on a copy of its directory, and replaces it once it has stopped.
func (inj *injector) rollBack() {
	n := inj.pickUpgraded()
	older := n.CopyDir()
	losesAStart := inj.IntN(2) == 0
	if losesAStart {
		n.Restart()
	}
	inj.holdFault()
	n.Kill()
	// What only this node and one other had is safe once the others have a leader.
	inj.Leader(inj.Others(n)...)
	n.Dir = older
	n.Start()
	isReady := awaitReadyOrExit(inj.t, n)
	if isReady && losesAStart {
		inj.t.Fatalf("%s is ready on a copy from before its last start", n.Name)
	}
	if isReady {
		return // no node remembers what it has lost, and it has been sent that again
	}
	expectRefusal(inj.t, n, "rolled back", isACopy)
	inj.replace(n)
}

// clone starts a second process on a copy of a running node's directory. One of
// the two must stop. That is the clone, unless it took the original's place first.
func (inj *injector) clone() {
	original := inj.pickUpgraded()
	dir := original.CopyDir()
	clone := inj.Add(original.Name)
	clone.Dir = dir
	clone.Start()
	testutil.Eventually(inj.t, "one of the two to stop", func() bool {
		return !clone.Running() || !original.Running()
	})
	cloneHasStopped := !clone.Running()
	inj.Forget(clone)
	if cloneHasStopped {
		expectRefusal(inj.t, clone, "cloned", isACopy)
	}
	isReady := awaitReadyOrExit(inj.t, original)
	if !isReady {
		expectRefusal(inj.t, original, "overtaken by its clone", isACopy)
		inj.replace(original)
	}
}

// remove takes a node out of the cluster, asking again if the outcome is unknown.
func (inj *injector) remove(n *harness.Node) {
	through := inj.Others(n)[inj.IntN(len(inj.Nodes)-1)]
	testutil.Retry(inj.t, "the removal of "+n.Name, func() error {
		run := harness.Run(inj.t, "member", "remove", n.Name, "--http", through.HTTPAddr)
		if run.Wait() != 0 && !strings.Contains(run.Log(), "has no member") {
			return fmt.Errorf("kvd says %s", run.Log())
		}
		return nil
	})
}

// replace removes a node, and has it join again with an empty directory.
func (inj *injector) replace(n *harness.Node) {
	inj.remove(n)
	n.Wipe()
	inj.holdFault()
	joinThrough(n, inj.Leader(inj.Others(n)...))
	inj.awaitVoters()
}

// awaitVoters waits until every node has all the nodes as voters, so that the next
// fault meets the quorum that it expects.
func (inj *injector) awaitVoters() {
	var names []string
	for _, n := range inj.Nodes {
		names = append(names, n.Name)
	}
	for _, n := range inj.Nodes {
		awaitMembers(inj.t, n, strings.Join(names, " "))
	}
}

// joinAndRemove sometimes kills the leader while the new node joins.
func (inj *injector) joinAndRemove() {
	var addrs []string
	for _, n := range inj.Nodes {
		addrs = append(addrs, n.Advertised)
	}
	inj.joined++
	n := inj.Add(fmt.Sprint("x", inj.joined))
	n.Seed = []string{"--join", strings.Join(addrs, ",")}
	if inj.IntN(3) == 0 {
		n.Flags = append(n.Flags, "--replica")
	}
	n.Start()
	if inj.IntN(2) == 0 {
		inj.holdFault()
		inj.leader.Restart()
	}
	n.WaitReady()
	inj.holdFault()
	inj.remove(n)
	requireRefusalToRun(inj.t, n, "removed from the cluster")
	inj.Forget(n)
	inj.awaitVoters()
}

// transfer sometimes picks a successor whose disk stalls, unless a released node
// may lead, which does not survive that. Whether the transfer succeeds is left open.
func (inj *injector) transfer() {
	target := inj.Others(inj.leader)[inj.IntN(len(inj.Nodes)-1)]
	if inj.IntN(2) == 0 && inj.release == "" {
		point := inj.oneOf("log/before-write", "votes/before-write")
		target.Failpoint(point + "=stall")
		inj.undo = append(inj.undo, func() { target.Failpoint(point + "=off") })
	}
	harness.Run(inj.t, "leader", "transfer", target.Name, "--http", inj.pick(1)[0].HTTPAddr)
	inj.holdFault()
}

// switchBinary stops a node that is neither the first nor the last, for a start on the other binary.
func (inj *injector) switchBinary() {
	n := inj.Nodes[1+inj.IntN(len(inj.Nodes)-2)]
	n.Stop()
	if n.Binary == "" {
		n.Binary = inj.release
	} else {
		n.Binary = ""
	}
	inj.stopped = append(inj.stopped, n)
}
