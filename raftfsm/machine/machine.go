// Package machine is the replicated state machine: it applies log entries to
// the store. It knows no clock, socket or raft type, and its state depends on
// the entries alone, not on how they are batched or when the node restarts.
package machine

import (
	"fmt"
	"sync"

	"kvd/internal/codec"
	"kvd/session"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// Entry is a committed log entry. One without Data only advances the index.
type Entry struct {
	Index store.Index
	Term  uint64
	Data  []byte
}

// Machine is applied to by one goroutine, and may be inspected by others.
type Machine struct {
	store *store.Store
	self  Progress // the origin and boot whose results are wanted

	mu sync.Mutex // taken after the store's lock
	state

	fx     Effects
	ops    []tree.Op
	writes []table.Write
}

// Open opens the store at path. Apply reports the results of the entries of origin and boot.
func Open(path string, opts store.Options, origin string, boot uint64) (*Machine, error) {
	m := &Machine{self: Progress{Origin: origin, Boot: boot}}
	opts.State = m.State
	st, err := store.Open(path, opts)
	if err != nil {
		return nil, err
	}
	m.store = st
	if err := m.adopt(st.SavedState()); err != nil {
		_ = st.Close() // nothing was applied, so nothing is written
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

// Store returns the store, for reading.
func (m *Machine) Store() *store.Store { return m.store }

// Install replaces the whole state with that of the store file at path.
func (m *Machine) Install(path string) error { return m.store.Install(path, m.adopt) }

// Apply applies entries as one step for readers, skipping those that the store
// already reflects. After an error, which means that an entry cannot be
// understood, the machine must not be used or checkpointed.
func (m *Machine) Apply(entries []Entry) (fx *Effects, err error) {
	m.resetEffects()
	pos := m.store.Position()
	for len(entries) > 0 && entries[0].Index <= pos.Applied {
		entries = entries[1:]
	}
	if m.fx.Rev = pos.Rev; len(entries) == 0 {
		return &m.fx, nil
	}
	err = m.store.Update(entries[len(entries)-1].Index, func(b *store.Batch) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, e := range entries {
			if err := m.applyEntry(b, e); err != nil {
				return fmt.Errorf("log entry %d: %w", e.Index, err)
			}
		}
		m.fx.Rev = b.Rev()
		return nil
	})
	return &m.fx, err
}

// resetEffects keeps small buffers for reuse, but none of what they point to.
func (m *Machine) resetEffects() {
	events := recycle(m.fx.Events)
	m.fx = Effects{Effects: session.Effects{Events: events}}
	m.ops, m.writes = recycle(m.ops), recycle(m.writes)
}

func recycle[T any](buf []T) []T {
	const keep = 4096
	if cap(buf) > keep {
		return nil
	}
	clear(buf)
	return buf[:0]
}

func (m *Machine) applyEntry(b *store.Batch, e Entry) error {
	if len(e.Data) == 0 {
		return nil
	}
	h, commands, err := Unseal(e.Data)
	if err != nil || !m.admit(b, &h, e.Term) {
		return err
	}
	own := h.Origin != "" && h.Origin == m.self.Origin && h.Boot == m.self.Boot
	var results []Result
	for in := codec.NewReader(commands); len(in.Rest()) > 0; {
		result := m.applyCommand(b, &h, &in)
		if in.Err() != nil {
			return in.Err()
		}
		if b.Spill(); own {
			results = append(results, result)
		}
	}
	if own {
		m.fx.Receipts = append(m.fx.Receipts, Receipt{h.Seq, results})
	}
	return nil
}

func (m *Machine) evict(b *store.Batch, origin string) {
	m.files.Evict(b, &m.fx.Effects, origin)
	m.locks.Evict(&m.fx.Effects, origin)
}
