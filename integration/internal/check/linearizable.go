package check

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"
)

const (
	searchTime = time.Minute // for one key
	shownOps   = 12
	// unseenCas belongs to a write that nobody heard of, so no request names it.
	unseenCas = -2
)

var register = porcupine.Model{
	Init: func() any { return Version{} },
	Step: func(state, input, _ any) (bool, any) { return step(state.(Version), input.(Op)) },
}

func step(now Version, op Op) (legal bool, next Version) {
	if op.Action == Get {
		return op.Version == now, now
	}
	if op.If != Any && op.If != now.Cas {
		return op.Outcome != Done, now
	}
	switch {
	case op.Outcome == Mismatch:
		return false, now
	case op.Action == Delete:
		return true, Version{}
	case op.Outcome == Unknown:
		return true, Version{op.Value, unseenCas}
	}
	return op.Cas == 0 || op.Cas > now.Cas, op.Version
}

// Linearizable checks that each key behaves as one register, on which every
// request takes effect at one instant between its call and its return.
func Linearizable(ops []Op) error {
	byKey := map[string][]Op{}
	for _, op := range settle(ops) {
		byKey[op.Key] = append(byKey[op.Key], op)
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		ops := byKey[key]
		history := make([]porcupine.Operation, len(ops))
		for i, op := range ops {
			history[i] = porcupine.Operation{Input: op, Call: int64(op.Call), Return: int64(op.Return)}
		}
		switch porcupine.CheckOperationsTimeout(register, history, searchTime) {
		case porcupine.Illegal:
			return fmt.Errorf("%s is not linearizable:\n%s", key, explain(ops, history))
		case porcupine.Unknown:
			return fmt.Errorf("the %d requests for %s could not be judged in %v", len(ops), key, searchTime)
		}
	}
	return nil
}

// settle drops the requests that had no effect. A write of unknown outcome
// stays open for ever, unless a read saw it: then it happened before that returned.
func settle(ops []Op) (settled []Op) {
	firstRead := map[string]Op{}
	for _, op := range ops {
		if first, ok := firstRead[op.Value]; op.Action == Get && op.Outcome == Done && (!ok || op.Return < first.Return) {
			firstRead[op.Value] = op
		}
	}
	for _, op := range ops {
		read, seen := firstRead[op.Value]
		switch {
		case op.Outcome == Refused, op.Outcome == Unknown && op.Action == Get:
			continue
		case op.Outcome == Unknown && op.Action == Set && seen && read.Return >= op.Call:
			op.Outcome, op.Cas, op.Return = Done, read.Cas, read.Return
		case op.Outcome == Unknown:
			op.Return = math.MaxInt64
		}
		settled = append(settled, op)
	}
	return settled
}

// explain shows the end of the longest legal order, and the requests that cannot follow it.
func explain(ops []Op, history []porcupine.Operation) string {
	_, info := porcupine.CheckOperationsVerbose(register, history, searchTime)
	var longest []int
	for _, order := range info.PartialLinearizations()[0] {
		if len(order) > len(longest) {
			longest = order
		}
	}
	var text strings.Builder
	for _, i := range longest[max(0, len(longest)-shownOps):] {
		fmt.Fprintln(&text, "  placed:", ops[i])
	}
	var rest []Op
	for i, op := range ops {
		if !slices.Contains(longest, i) {
			rest = append(rest, op)
		}
	}
	slices.SortFunc(rest, func(a, b Op) int { return cmp.Compare(a.Return, b.Return) })
	for _, op := range rest[:min(len(rest), shownOps)] {
		fmt.Fprintln(&text, "  left:  ", op)
	}
	return text.String()
}
