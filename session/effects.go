package session

import (
	"kvd/store"
	"kvd/store/tree"
)

// Ticket identifies a waiting request, or a transaction, among those of all nodes.
type Ticket struct {
	Origin string
	ID     uint64
}

// Outcome ends the wait of a ticket.
type Outcome struct {
	Ticket
	Rev store.Revision // of the file, if a file lock was granted
	Err error
}

// Effects collects what commands did that someone may be waiting for.
type Effects struct {
	Events   []tree.Event
	Outcomes []Outcome
}
