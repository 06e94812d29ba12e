package txn

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"kvd/service"
)

// A transaction's id is a count times idSlots plus its node's slot, which keeps
// the ids of different nodes apart with no agreement between them.
const idSlots = 64

// inquiryTopic is the topic of the inquiry about open transactions.
const inquiryTopic = "transactions"

// Identity holds the ids of a transaction and of its outermost one. Both are 0
// for a keyspace handle. Ids fit in an int32, and are not handles.
type Identity struct{ Own, Outermost int64 }

// Identify results in the handle's Identity.
func (h *Handle) Identify(call Call) {
	if h.tx == nil {
		call.Done(Identity{}, nil)
		return
	}
	h.inTurn(call, func() { call.Done(Identity{h.tx.id, h.tx.root.top.id}, nil) })
}

// Info describes an open outermost transaction.
type Info struct {
	ID           int64
	Began        time.Time
	Wanted, Held []Lock   // sorted by name
	Tables       []string // with pending writes, sorted
}

// Lock is a lock that a transaction holds or waits for.
type Lock struct {
	Name      string
	Exclusive bool
}

// Transactions asks every node for its open outermost transactions in a keyspace,
// and returns them by ascending id. A node that does not answer is left out.
func Transactions(ctx context.Context, reader service.Reader, keyspace string) ([]Info, error) {
	var all []Info
	for _, answer := range reader.Inquire(ctx, inquiryTopic, []byte(keyspace)) {
		if answer.Err != nil {
			continue
		}
		var some []Info
		if err := gob.NewDecoder(bytes.NewReader(answer.Body)).Decode(&some); err != nil {
			return nil, fmt.Errorf("the transactions of node %s: %w", answer.Node, err)
		}
		all = append(all, some...)
	}
	slices.SortFunc(all, func(a, b Info) int { return cmp.Compare(a.ID, b.ID) })
	return all, nil
}

// registry holds this node's open outermost transactions.
type registry struct {
	slot func() int // of this node

	mu    sync.Mutex
	count int64
	open  map[int64]*outermost
}

// enrol gives t its id, and lists it if it is outermost.
func (r *registry) enrol(t *transaction) {
	slot := r.slot()
	r.mu.Lock()
	defer r.mu.Unlock()
	for t.id == 0 || r.open[t.id] != nil {
		r.count = r.count%(math.MaxInt32/idSlots) + 1
		t.id = r.count*idSlots + int64(max(slot, 0)%idSlots)
	}
	if t.parent == nil {
		r.open[t.id] = t.root
	}
}

func (r *registry) remove(o *outermost) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.open, o.top.id)
}

func (r *registry) answer(keyspace []byte) ([]byte, error) {
	var infos []Info
	for _, o := range r.inKeyspace(string(keyspace)) {
		infos = append(infos, o.describe())
	}
	var body bytes.Buffer
	err := gob.NewEncoder(&body).Encode(infos)
	return body.Bytes(), err
}

func (r *registry) inKeyspace(name string) (open []*outermost) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, o := range r.open {
		if o.name == name {
			open = append(open, o)
		}
	}
	return open
}

// ChangedTables returns the tables in which an outermost transaction of the keyspace
// has pending writes, sorted. It asks the other nodes only if the id is not this node's.
func (m *Manager) ChangedTables(
	ctx context.Context, reader service.Reader, keyspace string, id int64,
) ([]string, error) {
	m.registry.mu.Lock()
	o := m.registry.open[id]
	m.registry.mu.Unlock()
	if o != nil && o.name == keyspace {
		o.mu.Lock()
		p := o.top.pending
		o.mu.Unlock()
		return p.tables(keyspace), nil
	}
	open, err := Transactions(ctx, reader, keyspace)
	for _, t := range open {
		if t.ID == id {
			return t.Tables, nil
		}
	}
	return nil, err
}

func (o *outermost) describe() Info {
	o.mu.Lock()
	defer o.mu.Unlock()
	info := Info{ID: o.top.id, Began: o.began, Tables: o.top.pending.tables(o.name)}
	for _, name := range slices.Sorted(maps.Keys(o.claims)) {
		c := o.claims[name]
		if c.wanted != unlocked {
			info.Wanted = append(info.Wanted, Lock{name, c.wanted == exclusive})
		}
		if c.held != unlocked {
			info.Held = append(info.Held, Lock{name, c.held == exclusive})
		}
	}
	return info
}
