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
	// unseenCas stands for the cas of a write that no client has seen. No request
	// can demand it.
	unseenCas = -2
)

var register = porcupine.Model{
	Init: func() any { return Version{} },
	Step: func(state, input, _ any) (bool, any) { return step(state.(Version), input.(Op)) },
}

// step is the model of a register. It reports whether op is legal in the state now,
// and returns the state that follows.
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
	for _, op := range resolveOutcomes(ops) {
		byKey[op.Key] = append(byKey[op.Key], op)
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		ops := byKey[key]
		history := make([]porcupine.Operation, len(ops))
		for i, op := range ops {
			history[i] = porcupine.Operation{
				Input:  op,
				Call:   int64(op.Call),
				Return: int64(op.Return),
			}
		}
		switch porcupine.CheckOperationsTimeout(register, history, searchTime) {
		case porcupine.Illegal:
			return fmt.Errorf("%s is not linearizable:\n%s", key, explain(ops, history))
		case porcupine.Unknown:
			return fmt.Errorf("the %d requests for %s could not be judged in %v",
				len(ops), key, searchTime)
		}
	}
	return nil
}

// resolveOutcomes prepares a history for the search. It drops the requests that had
// no effect. A write of unknown outcome gets no return time, so that it may be placed
// anywhere after its call. But if a read saw its value, then the write did happen,
// and before that read returned.
func resolveOutcomes(ops []Op) (resolved []Op) {
	firstRead := map[string]Op{} // by the value that it saw
	for _, op := range ops {
		if op.Action != Get || op.Outcome != Done {
			continue
		}
		if first, ok := firstRead[op.Value]; !ok || op.Return < first.Return {
			firstRead[op.Value] = op
		}
	}
	for _, op := range ops {
		read, seen := firstRead[op.Value]
		switch {
		case op.Outcome == Refused, op.Outcome == Unknown && op.Action == Get:
			continue
		case op.Outcome == Unknown && op.Action == Set && seen && read.Return >= op.Call:
			op.Outcome = Done
			op.Cas = read.Cas
			op.Return = read.Return
		case op.Outcome == Unknown:
			op.Return = math.MaxInt64
		}
		resolved = append(resolved, op)
	}
	return resolved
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
