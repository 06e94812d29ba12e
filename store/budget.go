package store

const (
	// entryUnits is the budget of one log entry. A unit is the work of changing one small key.
	entryUnits = 2048
	// leastUnits is what Budget.Refill leaves, so that a small request needs no
	// job even if others in its entry have used the budget up.
	leastUnits = 4
	// grantUnits lets one entry grant a shared lock to 128 transactions.
	grantUnits = 16
	// unitBytes is how much of a key or a value counts as one more unit. The largest
	// value must fit the budget of an entry.
	unitBytes = 4 << 10
)

// Budget bounds the work of one log entry that depends on what is stored or
// waiting, rather than on the entry's own size. Work that does not fit is left
// to a job (see Batch.PutJob). Every node must come to the same decision, so
// only things that are replicated may be counted.
//
// The zero Budget has no limit.
type Budget struct {
	limited bool
	left    int
}

// NewBudget returns the budget of one log entry.
func NewBudget() Budget { return Budget{limited: true, left: entryUnits} }

// Take pays for one key with so many bytes, and reports whether it could.
func (b *Budget) Take(bytes int) bool { return b.take(1 + bytes/unitBytes) }

// TakeReply is Take for the end of a request's wait, whose reply costs the node more than a key.
func (b *Budget) TakeReply(bytes int) bool { return b.take(leastUnits + bytes/unitBytes) }

// TakeGrant is Take for a table lock that a waiting transaction gets. That costs the node
// more than a reply, since it sets the transaction going again.
func (b *Budget) TakeGrant() bool { return b.take(grantUnits) }

func (b *Budget) take(cost int) bool {
	if b.limited && cost > b.left {
		return false
	}
	b.left -= cost
	return true
}

// Refill leaves enough for a few small keys. It may be called once for each
// part of a request, which keeps the work in proportion to the entry's size.
func (b *Budget) Refill() { b.left = max(b.left, leastUnits) }

// IsLow reports whether more than half of an entry's budget is used. Work that
// should not be split can then wait for a later entry.
func (b *Budget) IsLow() bool { return b.limited && b.left < entryUnits/2 }
