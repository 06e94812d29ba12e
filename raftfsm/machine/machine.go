package machine

import (
	"fmt"
	"math/rand/v2"
	"slices"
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

// Machine is one node's copy of the replicated state. Only one goroutine may
// call Apply and Install, and any may call the other methods.
type Machine struct {
	store *store.Store
	// origin, boot and run name this process, whose entries get receipts.
	origin    string
	boot, run uint64

	mu sync.Mutex // guards state; taken after the store's lock
	state

	// Apply reuses these from one call to the next.
	fx         Effects
	ops        []tree.Op
	lastCommit table.Commit
}

// Open opens the store at path. Apply reports the results of the entries that
// have this origin and boot, and the machine's Run.
func Open(path string, opts store.Options, origin string, boot uint64) (*Machine, error) {
	m := &Machine{origin: origin, boot: boot, run: rand.Uint64() | 1} // the first release writes 0
	opts.State = m.State
	st, err := store.Open(path, opts)
	if err != nil {
		return nil, err
	}
	m.store = st
	if err := m.loadState(st.SavedState()); err != nil {
		_ = st.Close() // nothing was applied, so this makes no checkpoint
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

// Run returns the Header.Run of this process's entries.
func (m *Machine) Run() uint64 { return m.run }

// Store returns the store, for reading.
func (m *Machine) Store() *store.Store { return m.store }

// Install replaces the whole state with that of the store file at path.
func (m *Machine) Install(path string) error { return m.store.Install(path, m.loadState) }

// turnWork is the work (see store.View.Work) after which Apply takes no further entry.
const turnWork = 8192

// Apply applies entries as one turn, which is one step for readers. If they are
// much work, it leaves some of them in Effects.Rest. It skips those that the store
// already reflects, which raft delivers again after a restart. An error means
// that an entry cannot be understood, and the machine must not be used after it.
func (m *Machine) Apply(entries []Entry) (*Effects, error) {
	m.resetBuffers()
	pos := m.store.Position()
	m.fx.Rev = pos.Rev
	for len(entries) > 0 && entries[0].Index <= pos.Applied {
		entries = entries[1:]
	}
	if len(entries) == 0 {
		return &m.fx, nil
	}
	err := m.store.UpdateUpTo(func(b *store.Batch) (store.Index, error) {
		return m.applyTurn(b, entries)
	})
	return &m.fx, err
}

// applyTurn applies at least one of the entries, and returns the index of its last.
func (m *Machine) applyTurn(b *store.Batch, entries []Entry) (last store.Index, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for len(entries) > 0 && b.Work() < turnWork {
		last = entries[0].Index
		if err := m.applyEntry(b, entries[0]); err != nil {
			return 0, fmt.Errorf("log entry %d: %w", last, err)
		}
		entries = entries[1:]
	}
	m.fx.Rest = entries
	m.fx.Rev = b.Rev()
	m.fx.LeftJobs = len(b.OpenJobs) > 0
	m.fx.EndedJobs = b.EndedJobs
	m.fx.Work = b.Work()
	m.fx.Waited = b.Waited
	return last, nil
}

func (m *Machine) resetBuffers() {
	events := recycle(m.fx.Events)
	m.fx = Effects{Effects: session.Effects{Events: events}}
	m.ops = recycle(m.ops)
	m.lastCommit = table.Commit{Writes: recycle(m.lastCommit.Writes)}
}

// recycle empties buf for reuse, unless it is large. It clears the elements,
// which would otherwise keep old log entries in memory.
func recycle[T any](buf []T) []T {
	const maxKept = 4096
	if cap(buf) > maxKept {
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
	if err != nil {
		return err
	}
	b.Budget = m.newBudget()
	admitted := m.admit(b, &h, e.Term)
	if !admitted {
		return nil
	}

	inMyName := h.Origin != "" && h.Origin == m.origin && h.Boot >= m.boot
	own := inMyName && h.Boot == m.boot && h.Run == m.run
	if inMyName && !own {
		m.fx.OtherRun = true
	}
	var results []Result
	in := codec.NewReader(commands)
	for len(in.Rest()) > 0 {
		result, err := m.runCommand(b, e.Index, &h, &in)
		if err != nil {
			return err
		}
		if own {
			results = append(results, result)
		}
	}
	if own {
		m.fx.Receipts = append(m.fx.Receipts, Receipt{Seq: h.Seq, Now: h.Now, Results: results})
	}
	return nil
}

// runCommand applies the next command of the entry at index, and keeps account of its work.
func (m *Machine) runCommand(
	b *store.Batch, index store.Index, h *Header, in *codec.Reader,
) (Result, error) {
	command := in.Rest()
	workBefore := b.Work()
	jobsBefore := len(b.OpenJobs)
	b.Budget.Refill()
	result := m.applyCommand(b, h, in)
	if err := in.Err(); err != nil {
		return Result{}, err
	}
	b.Spill()
	result.Jobs = slices.Clip(b.OpenJobs[jobsBefore:])
	if work := b.Work() - workBefore; work >= m.fx.Costliest.Work {
		m.fx.Costliest = Costliest{Index: index, Origin: h.Origin, Work: work, command: command}
	}
	return result, nil
}
