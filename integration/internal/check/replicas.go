package check

import (
	"errors"
	"fmt"
)

// Replica is the hash of one node's data at a revision.
type Replica struct {
	Node string
	Rev  int64
	Hash string
}

// ReplicasEqual checks that replicas at the same revision have the same hash.
// It fails too if there are no two to compare.
func ReplicasEqual(replicas []Replica) error {
	byRev := map[int64]Replica{}
	for _, r := range replicas {
		if other, ok := byRev[r.Rev]; ok && other.Hash != r.Hash {
			return fmt.Errorf("replicas differ: %+v and %+v", other, r)
		}
		byRev[r.Rev] = r
	}
	if len(byRev) == len(replicas) {
		return errors.New("no two replicas were hashed at the same revision")
	}
	return nil
}
