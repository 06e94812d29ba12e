package session

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// Lock creates the file of a valid op, at once or when its turn comes, and
// reports whether the ticket has to wait. Either way an Outcome ends the ticket.
func (f *Files) Lock(b *store.Batch, fx *Effects, t Ticket, op tree.Op, quota int64) (queued bool) {
	op.Action, op.Cas = tree.Set, tree.Missing
	if err := f.tryLock(b, fx, t, &op, quota); err == nil {
		return false
	}
	f.Withdraw(b, t) // a ticket has one place at most
	f.arrivals++
	place := sideKey(queueOf, op.Path, ordered(f.arrivals))
	waiter := binary.AppendUvarint(codec.AppendBytes(nil, t.Origin), t.ID)
	b.PutSide(place, append(codec.AppendBytes(waiter, op.Session), op.Value...))
	b.PutSide(sideKey(ticketsOf, t.Origin, ordered(t.ID)), place)
	if f.waiting == nil {
		f.waiting = map[string]int{}
	}
	f.waiting[t.Origin]++
	return true
}

// tryLock ends the ticket unless the file is taken, which is its only error.
func (f *Files) tryLock(b *store.Batch, fx *Effects, t Ticket, op *tree.Op, quota int64) error {
	outcome := Outcome{Ticket: t, Err: f.apply(b, fx, op, quota)}
	if errors.Is(outcome.Err, kverr.ErrCASMismatch) {
		return outcome.Err
	}
	if outcome.Err == nil {
		outcome.Rev = b.Rev()
	}
	fx.Outcomes = append(fx.Outcomes, outcome)
	return nil
}

// grant serves the queue of path until somebody holds it.
func (f *Files) grant(b *store.Batch, fx *Effects, path string) {
	for len(f.waiting) > 0 {
		c, _ := scanSide(b, queueOf, path)
		if !c.Next() {
			return
		}
		in := codec.NewReader(c.Item().Value)
		t := Ticket{in.Text(), in.Uint()}
		op := tree.Op{Path: path, Session: in.Text(), Value: bytes.Clone(in.Rest())}
		if f.tryLock(b, fx, t, &op, math.MaxInt64) != nil {
			return
		}
		f.Withdraw(b, t)
	}
}

// Withdraw takes the ticket out of its queue, if it is in one.
func (f *Files) Withdraw(b *store.Batch, t Ticket) {
	key := sideKey(ticketsOf, t.Origin, ordered(t.ID))
	place, ok := b.Side(key)
	if !ok {
		return
	}
	b.DeleteSide(place)
	b.DeleteSide(key)
	if f.waiting[t.Origin]--; f.waiting[t.Origin] == 0 {
		delete(f.waiting, t.Origin)
	}
}

// Evict fails every waiter of a node that is gone.
func (f *Files) Evict(b *store.Batch, fx *Effects, origin string) {
	var tickets []Ticket
	for c, prefixSize := scanSide(b, ticketsOf, origin); c.Next(); {
		tickets = append(tickets, Ticket{origin, binary.BigEndian.Uint64(c.Key()[prefixSize:])})
	}
	for _, t := range tickets {
		f.Withdraw(b, t)
		fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: t, Err: kverr.ErrUnavailable})
	}
}

// HasWaiters reports whether any ticket of origin is queued.
func (f *Files) HasWaiters(origin string) bool { return f.waiting[origin] > 0 }

// AppendState appends the part of the state that is not in the store.
func (f *Files) AppendState(buf []byte) []byte {
	buf = binary.AppendUvarint(binary.AppendUvarint(buf, f.arrivals), uint64(len(f.waiting)))
	for _, origin := range slices.Sorted(maps.Keys(f.waiting)) {
		buf = binary.AppendUvarint(codec.AppendBytes(buf, origin), uint64(f.waiting[origin]))
	}
	return buf
}

// ReadState replaces the state with what AppendState wrote.
func (f *Files) ReadState(in *codec.Reader) {
	*f = Files{arrivals: in.Uint(), waiting: map[string]int{}}
	for range in.Count() {
		origin := in.Text()
		f.waiting[origin] = int(in.Uint())
	}
}
