package session

import (
	"strings"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
	"kvd/store/tree"
)

// maxReplaced bounds what one Write moves to the history, all of which is in memory until it ends.
const maxReplaced = 2 * limits.TxnWrites

// Files is the one way to write the file tree, so that sessions and lock queues
// follow every change. The zero value is an empty state.
type Files struct {
	arrivals uint64         // waiters ever queued
	waiting  map[string]int // by origin
	removed  []string       // paths whose consequences settle has yet to draw
	replaced int            // bytes, by the running Write
}

// Write applies valid ops, all or none, and returns the revision of the last
// change that they asked for, or the store's if there was none. It refuses to
// take the live data past quota.
func (f *Files) Write(b *store.Batch, fx *Effects, ops []tree.Op, quota int64) (store.Revision, error) {
	applyAll := func() error {
		f.replaced = 0
		for i := range ops {
			err := f.apply(b, fx, &ops[i], quota)
			if err == nil && len(ops) > 1 {
				err = kverr.CheckSize("size of the values that a transaction replaces", f.replaced, maxReplaced)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	var err error
	events := len(fx.Events)
	if len(ops) == 1 {
		err = applyAll()
	} else {
		err = b.Atomically(applyAll)
	}
	if err != nil {
		fx.Events, f.removed = fx.Events[:events], nil
		return 0, err
	}
	rev := b.Rev()
	f.settle(b, fx)
	return rev, nil
}

// apply changes nothing if it fails.
func (f *Files) apply(b *store.Batch, fx *Effects, op *tree.Op, quota int64) error {
	if op.Session != "" && !isLive(b, op.Session) {
		return kverr.ErrNoSession
	}
	old, err := op.Judge(b)
	if op.Action != tree.Check {
		f.replaced += len(old.Value)
	}
	switch {
	case err != nil:
		return err
	case op.Action == tree.Delete && old.Rev != tree.Missing:
		f.remove(b, fx, op.Path, old)
	case op.Action == tree.Set:
		growth := len(op.Value) - len(old.Value)
		if old.Rev == tree.Missing {
			growth += len(op.Path)
		}
		if growth > 0 && b.Position().LiveBytes+int64(growth) > quota {
			return kverr.ErrFull
		}
		eachOwner(op.Path, old, b.DeleteSide)
		eachOwner(op.Path, tree.File{Value: op.Value, Session: op.Session}, func(key []byte) { b.PutSide(key, nil) })
		rev := tree.Put(b, op.Path, op.Value, op.Session)
		fx.Events = append(fx.Events, tree.Event{Rev: rev, Path: op.Path, Value: op.Value})
	}
	return nil
}

func isLive(b *store.Batch, name string) bool {
	path, err := Path(name)
	if err != nil {
		return false
	}
	file, _ := tree.Get(&b.View, path)
	return file.Rev != tree.Missing
}

// eachOwner visits the index entries of the sessions whose end deletes the file.
func eachOwner(path string, file tree.File, visit func(key []byte)) {
	if file.Session != "" {
		visit(sideKey(filesOf, file.Session, path))
	}
	if strings.HasPrefix(path, lockDir) && len(file.Value) < limits.Path {
		if _, err := Path(string(file.Value)); err == nil {
			visit(sideKey(filesOf, string(file.Value), path))
		}
	}
}

func (f *Files) remove(b *store.Batch, fx *Effects, path string, old tree.File) {
	eachOwner(path, old, b.DeleteSide)
	fx.Events = append(fx.Events, tree.Event{Rev: tree.Remove(b, path), Path: path, Deleted: true})
	f.removed = append(f.removed, path)
}

// settle deletes the files of the sessions that have ended, and then gives each
// freed path to its first waiter.
func (f *Files) settle(b *store.Batch, fx *Effects) {
	for i := 0; i < len(f.removed); i++ {
		name, ok := Name(f.removed[i])
		if !ok {
			continue
		}
		b.DeleteSide(sideKey(strikesOf, name, ""))
		var owned []string
		for c, prefixSize := scanSide(b, filesOf, name); c.Next(); {
			owned = append(owned, string(c.Key()[prefixSize:]))
		}
		for _, path := range owned {
			file, _ := tree.Get(&b.View, path)
			f.remove(b, fx, path, file)
			b.Spill()
		}
	}
	for _, path := range f.removed {
		f.grant(b, fx, path)
	}
	f.removed = nil
}
