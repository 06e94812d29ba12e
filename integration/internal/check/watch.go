package check

import (
	"fmt"
	"slices"
)

// Event is one change as a watcher saw it. A deletion has no Value.
type Event struct {
	Rev         int64
	Path, Value string
}

// Watches checks streams that all cover the same changes, those of the file
// requests in ops. Each must be ordered and free of repeats, all must be equal,
// and they must hold every acknowledged write and none that did not happen.
func Watches(streams map[string][]Event, ops []Op) error {
	var first string
	for name, events := range streams {
		for i := 1; i < len(events); i++ {
			if events[i].Rev <= events[i-1].Rev {
				return fmt.Errorf("%s got revision %d after %d", name, events[i].Rev, events[i-1].Rev)
			}
		}
		if first == "" {
			first = name
		}
	}
	for name, events := range streams {
		if other := streams[first]; !slices.Equal(events, other) {
			i := 0
			for i < min(len(events), len(other)) && events[i] == other[i] {
				i++
			}
			return fmt.Errorf("streams differ at event %d: %s has %v, %s has %v",
				i, name, events[i:min(i+1, len(events))], first, other[i:min(i+1, len(other))])
		}
	}
	return matchWrites(streams[first], ops)
}

func matchWrites(events []Event, ops []Op) error {
	possible, deletes := map[[2]string]bool{}, map[string]int{}
	for _, op := range ops {
		switch {
		case op.Outcome != Done && op.Outcome != Unknown:
		case op.Action == Set:
			possible[[2]string{op.Key, op.Value}] = true
		case op.Action == Delete:
			deletes[op.Key]++
		}
	}
	written, newest, deleted := map[string]int64{}, map[string]int64{}, map[int64]bool{}
	for _, e := range events {
		switch {
		case e.Value == "":
			if deletes[e.Path]--; deletes[e.Path] < 0 {
				return fmt.Errorf("nobody asked for the deletion of %s at revision %d", e.Path, e.Rev)
			}
			deleted[newest[e.Path]] = true
		case written[e.Value] != 0:
			return fmt.Errorf("%q was applied twice, at revisions %d and %d", e.Value, written[e.Value], e.Rev)
		case !possible[[2]string{e.Path, e.Value}]:
			return fmt.Errorf("%v is of a write that was refused or never sent", e)
		default:
			written[e.Value], newest[e.Path] = e.Rev, e.Rev
		}
	}
	for _, op := range ops {
		if op.Outcome == Done && (op.Action == Set && written[op.Value] != op.Cas || op.Action == Delete && op.If > 0 && !deleted[op.If]) {
			return fmt.Errorf("no event for an acknowledged write: %v", op)
		}
	}
	return nil
}
