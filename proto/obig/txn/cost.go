package txn

import "slices"

// What a session charges its Budget for the structures around each thing that it
// holds, in bytes. Names, keys and values are charged on top. The figures are measured
// (TestWhatAClientHoldsIsChargedInFull), with room for maps and slices that have
// just grown.
const (
	keyspaceCost = 320
	// The costs of transactions include a snapshot and a pending struct of their own.
	outermostCost = 576
	childCost     = 320

	writeCost        = nodeCost + 48
	watchCost        = 128
	subscriptionCost = 704
	// The costs of locks include their share of the cluster's lock table, which
	// every node has.
	firstLockCost = 448
	lockCost      = 448
	claimCost     = 512 // while a request for a lock awaits the cluster's decision
)

// concat copies the parts into one allocation, whose size is the capacity of the result.
func concat(parts ...[]byte) []byte {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	all := slices.Grow([]byte{}, size)
	for _, part := range parts {
		all = append(all, part...)
	}
	return all
}

// stringCost is the most that the allocator takes for a string of up to 32 KiB.
func stringCost(s string) int { return len(s) + len(s)/5 }
