package session

import (
	"cmp"
	"encoding/binary"

	"kvd/internal/codec"
	"kvd/store"
	"kvd/store/tree"
)

// Ticket identifies a waiting request, or a transaction, among those of all nodes.
type Ticket struct {
	Origin string // the node that the client is connected to
	ID     uint64 // chosen by that node
}

func compareTickets(a, b Ticket) int {
	if a.Origin != b.Origin {
		return cmp.Compare(a.Origin, b.Origin)
	}
	return cmp.Compare(a.ID, b.ID)
}

func appendTicket(buf []byte, t Ticket) []byte {
	buf = codec.AppendBytes(buf, t.Origin)
	return binary.AppendUvarint(buf, t.ID)
}

func readTicket(in *codec.Reader) Ticket { return Ticket{Origin: in.Text(), ID: in.Uint()} }

// Outcome ends the wait of a ticket. The lock was granted if Err is nil.
type Outcome struct {
	Ticket
	Rev store.Revision // of the file, if a file lock was granted
	Err error
}

// Effects collects what commands did that a watcher or a request may be waiting for.
type Effects struct {
	Events   []tree.Event
	Outcomes []Outcome
}
