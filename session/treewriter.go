package session

import (
	"maps"
	"slices"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
	"kvd/store/tree"
)

// maxReplaced bounds the values that a Write of several ops may replace. They
// move to the history, and such a Write cannot spill that to disk.
const maxReplaced = 2 * limits.TxnWrites

// TreeWriter makes every change to the file tree, from a client's plain SET to
// the expiry of a session, so that sessions and lock queues follow each one.
// The zero value is an empty state.
type TreeWriter struct {
	// These two are replicated state; see AppendState.
	arrivals uint64         // how many waiters were ever queued
	waiting  map[string]int // how many are queued now, by origin

	// removed holds the deleted paths, and ended the sessions among them, that cascade
	// has not yet processed. They are empty between calls.
	removed, ended []string
}

// Write applies valid ops, all or none. It refuses to take the live data past
// quota. It returns the revision of the ops' last change, or the store's if they
// made none. Changes that follow from theirs, as when they end a session, take
// later revisions.
func (w *TreeWriter) Write(
	b *store.Batch, fx *Effects, ops []tree.Op, quota int64,
) (store.Revision, error) {
	eventsBefore := len(fx.Events)
	var err error
	if len(ops) == 1 {
		// A single op that fails has changed nothing, so it is spared the cost of Atomically.
		_, err = w.apply(b, fx, &ops[0], quota)
	} else {
		err = b.Atomically(func() error { return w.applyAll(b, fx, ops, quota) })
	}
	if err != nil {
		fx.Events = fx.Events[:eventsBefore]
		w.removed = nil
		w.ended = nil
		return 0, err
	}
	rev := b.Rev()
	w.cascade(b, fx)
	return rev, nil
}

// applyAll applies ops in order, and stops at the first that fails.
func (w *TreeWriter) applyAll(b *store.Batch, fx *Effects, ops []tree.Op, quota int64) error {
	total := 0
	for i := range ops {
		replaced, err := w.apply(b, fx, &ops[i], quota)
		if err != nil {
			return err
		}
		total += replaced
		err = kverr.CheckSize("size of the values that a transaction replaces", total, maxReplaced)
		if err != nil {
			return err
		}
	}
	return nil
}

// apply applies one op, and returns the size of the value that it replaced or
// deleted. It changes nothing if it fails.
func (w *TreeWriter) apply(
	b *store.Batch, fx *Effects, op *tree.Op, quota int64,
) (replaced int, err error) {
	if op.Session != "" && Revision(&b.View, op.Session) == tree.Missing {
		return 0, kverr.ErrNoSession
	}
	old, err := op.Evaluate(b)
	if err != nil {
		return 0, err
	}
	switch op.Action {
	case tree.Check:
		return 0, nil
	case tree.Delete:
		if old.Rev != tree.Missing {
			w.remove(b, fx, op.Path, old)
		}
	case tree.Set:
		if !fitsQuota(b, op, old, quota) {
			return 0, kverr.ErrFull
		}
		putFile(b, fx, op, old)
	}
	return len(old.Value), nil
}

// fitsQuota reports whether op may replace old. A write that does not grow the
// data is allowed even in a store that is over its quota.
func fitsQuota(b *store.Batch, op *tree.Op, old tree.File, quota int64) bool {
	growth := len(op.Value) - len(old.Value)
	if old.Rev == tree.Missing {
		growth += len(op.Path)
	}
	return growth <= 0 || b.Position().LiveBytes+int64(growth) <= quota
}

// putFile writes the file of op in place of old, and moves it to its new owners.
func putFile(b *store.Batch, fx *Effects, op *tree.Op, old tree.File) {
	indexWrite(b, op, old)
	eachOwnerKey(op.Path, old, b.DeleteUnversioned)
	file := tree.File{Value: op.Value, Session: op.Session}
	eachOwnerKey(op.Path, file, func(key []byte) { b.PutUnversioned(key, nil) })
	rev := tree.Put(b, op.Path, op.Value, op.Session)
	fx.Events = append(fx.Events, tree.Event{Rev: rev, Path: op.Path, Value: op.Value})
}

// remove deletes the file old, which is at path. A call of cascade must follow.
func (w *TreeWriter) remove(b *store.Batch, fx *Effects, path string, old tree.File) {
	name, wasSession := indexRemoval(b, path, old)
	if wasSession {
		w.ended = append(w.ended, name)
	}
	eachOwnerKey(path, old, b.DeleteUnversioned)
	rev := tree.Remove(b, path)
	fx.Events = append(fx.Events, tree.Event{Rev: rev, Path: path, Deleted: true})
	w.removed = append(w.removed, path)
}

// cascade does what follows from the deletions in w.removed. First it deletes
// the files of the sessions that have ended. Only then does it give each freed
// path to its first waiter, so that no lock goes to a session that is about to end.
func (w *TreeWriter) cascade(b *store.Batch, fx *Effects) {
	// The list grows during this loop, and a session may own another one's file.
	for i := 0; i < len(w.ended); i++ {
		w.endSession(b, fx, w.ended[i])
	}
	for _, path := range w.removed {
		w.grant(b, fx, path)
	}
	w.removed = nil
	w.ended = nil
}

// endSession clears away what a session leaves once its file is deleted.
func (w *TreeWriter) endSession(b *store.Batch, fx *Effects, name string) {
	b.DeleteUnversioned(strikesKey(name))
	w.removeOwned(b, fx, name, progress{upTo: uint64(b.Rev())})
}

// removeOwned deletes the files of a session that has ended, and leaves to a job
// what does not fit the budget. A file that was written after the end stays: it
// belongs to a new session of the same name. A call of cascade must follow.
func (w *TreeWriter) removeOwned(b *store.Batch, fx *Effects, name string, p progress) {
	runJob(b, store.Job(jobEndSession+name), kindOwned, name, p, func(path string) bool {
		file, _ := tree.Get(&b.View, path) // the index holds only files that exist
		if !b.Budget.Take(len(path) + len(file.Value)) {
			return false
		}
		if uint64(file.Rev) <= p.upTo {
			w.remove(b, fx, path, file)
			b.Spill()
		}
		return true
	})
}

// AppendState appends the part of the state that is not in the store. Equal
// states give equal bytes.
func (w *TreeWriter) AppendState(buf []byte) []byte {
	buf = codec.AppendUints(buf, w.arrivals, uint64(len(w.waiting)))
	for _, origin := range slices.Sorted(maps.Keys(w.waiting)) {
		buf = codec.AppendBytes(buf, origin)
		buf = codec.AppendUints(buf, uint64(w.waiting[origin]))
	}
	return buf
}

// ReadState replaces the state with what AppendState wrote.
func (w *TreeWriter) ReadState(in *codec.Reader) {
	*w = TreeWriter{arrivals: in.Uint(), waiting: map[string]int{}}
	for range in.Count() {
		origin := in.Text()
		w.waiting[origin] = int(in.Uint())
	}
}
