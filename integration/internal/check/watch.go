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
				return fmt.Errorf("%s got revision %d after %d",
					name, events[i].Rev, events[i-1].Rev)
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

// matchWrites checks that each event has a request that may have caused it, and that
// each acknowledged write has its event.
func matchWrites(events []Event, ops []Op) error {
	type write struct{ path, value string }
	possible := map[write]bool{}
	deletesLeft := map[string]int{} // by path
	for _, op := range ops {
		if op.Outcome != Done && op.Outcome != Unknown {
			continue
		}
		switch op.Action {
		case Set:
			possible[write{op.Key, op.Value}] = true
		case Delete:
			deletesLeft[op.Key]++
		}
	}

	written := map[string]int64{} // the revision of each value
	newest := map[string]int64{}  // the revision of each path's latest value
	deleted := map[int64]bool{}   // the revisions whose values were deleted
	for _, e := range events {
		switch {
		case e.Value == "":
			if deletesLeft[e.Path] == 0 {
				return fmt.Errorf("nobody asked for the deletion of %s at revision %d",
					e.Path, e.Rev)
			}
			deletesLeft[e.Path]--
			deleted[newest[e.Path]] = true
		case written[e.Value] != 0:
			return fmt.Errorf("%q was applied twice, at revisions %d and %d",
				e.Value, written[e.Value], e.Rev)
		case !possible[write{e.Path, e.Value}]:
			return fmt.Errorf("%v is of a write that was refused or never sent", e)
		default:
			written[e.Value] = e.Rev
			newest[e.Path] = e.Rev
		}
	}

	for _, op := range ops {
		missedSet := op.Action == Set && written[op.Value] != op.Cas
		// Only a delete that names a cas is sure to have removed something.
		missedDelete := op.Action == Delete && op.If > 0 && !deleted[op.If]
		if op.Outcome == Done && (missedSet || missedDelete) {
			return fmt.Errorf("no event for an acknowledged write: %v", op)
		}
	}
	return nil
}
