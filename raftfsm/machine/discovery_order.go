package machine

import (
	"cmp"
	"slices"
	"strings"

	"kvd/store"
	"kvd/store/tree"
)

// Each change to a discovery file has a revision of its own, and a client may read at
// any of them. It follows a pointer, such as a slot, to the directory of a member, and
// expects an address there. So the changes are made in these stages.
const (
	stageCluster      = iota // /ping and the cluster's name
	stageAddAddress          // the first file in a member's directory
	stageAddDetail           // the others
	stageClearPointer        // before any is set, so that no member is in two slots
	stageSetPointer
	stageRemoveDetail
	stageRemoveAddress
)

// orderDiscoveryOps returns ops that lead to the same files, in an order that keeps
// them consistent after each op.
func orderDiscoveryOps(v *store.View, ops []tree.Op) []tree.Op {
	// A slot that passes from one member to another is emptied in between.
	for _, op := range slices.Clone(ops) {
		old, _ := tree.Get(v, op.Path) // a failure leaves it empty
		if isSlot(op.Path) && len(op.Value) > 0 && len(old.Value) > 0 {
			op.Value = nil
			ops = append(ops, op)
		}
	}
	byStage := func(a, b tree.Op) int { return cmp.Compare(stageOf(a), stageOf(b)) }
	slices.SortStableFunc(ops, byStage)
	return ops
}

func isSlot(path string) bool {
	return strings.HasPrefix(path, "/doozer/slot/") || strings.HasPrefix(path, "/ctl/cal/")
}

func stageOf(op tree.Op) int {
	isPointer := isSlot(op.Path) || strings.HasPrefix(op.Path, "/ctl/ns/")
	isAddress := strings.HasSuffix(op.Path, "/addr") || strings.HasSuffix(op.Path, "/public-addr")
	switch {
	case op.Path == "/ping" || op.Path == "/ctl/name":
		return stageCluster
	case isPointer && len(op.Value) == 0:
		return stageClearPointer
	case isPointer:
		return stageSetPointer
	case op.Action == tree.Delete && isAddress:
		return stageRemoveAddress
	case op.Action == tree.Delete:
		return stageRemoveDetail
	case isAddress:
		return stageAddAddress
	}
	return stageAddDetail
}
