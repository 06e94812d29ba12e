package raftfsm

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
)

// identity is the data directory's record of which node of which cluster it
// belongs to. It is safe for concurrent use.
type identity struct {
	id    string // the node's id in raft, which never changes
	boot  uint64 // the number of this start; see runGuard
	dir   *datadir.Dir
	saved atomic.Pointer[datadir.Identity]

	updating sync.Mutex
}

// claimIdentity takes the directory for the named node.
func claimIdentity(dir *datadir.Dir, name string) (*identity, error) {
	saved, err := dir.Identity()
	if err != nil {
		return nil, err
	}
	if saved.Cluster != "" && saved.Name != name {
		return nil, fmt.Errorf(
			"the data directory %s belongs to node %s, not %s: correct --id or --data",
			dir.Path, saved.Name, name)
	}
	if saved.Retired != "" {
		return nil, errRetired(dir, name, saved.Retired)
	}
	saved.Name = name
	i := &identity{id: saved.ID(), boot: saved.Boots + 1, dir: dir}
	if err := i.save(saved); err != nil {
		return nil, err
	}
	return i, nil
}

// load returns the identity as it was last saved. The caller must not change it.
func (i *identity) load() *datadir.Identity { return i.saved.Load() }

// bootIsCounted reports whether the runGuard has cleared this start.
func (i *identity) bootIsCounted() bool { return i.load().Boots == i.boot }

// update makes a change durable, and only then visible to load.
func (i *identity) update(change func(*datadir.Identity)) error {
	i.updating.Lock()
	defer i.updating.Unlock()
	next := *i.load()
	change(&next)
	return i.save(next)
}

func (i *identity) save(next datadir.Identity) error {
	if err := i.dir.Save(next); err != nil {
		return err
	}
	if err := failpoint.Hit("start/identity-saved"); err != nil {
		return err
	}
	i.saved.Store(&next)
	return nil
}

// retire marks the directory as unfit for a node, and returns the error to stop
// with. Without the mark a supervisor would restart the node until it met no one
// who knew better.
func (i *identity) retire(reason string) error {
	saveErr := i.update(func(id *datadir.Identity) { id.Retired = reason })
	return errors.Join(errRetired(i.dir, i.load().Name, reason), saveErr)
}

func errRetired(dir *datadir.Dir, name, reason string) error {
	return fmt.Errorf("%[1]s cannot be used: %[2]s. If the right directory of %[3]s exists, use that. "+
		"Otherwise run `kvd member remove %[3]s` on the cluster, and start this node on an empty "+
		"directory with --join. `kvd backup --data` can still read this one", dir.Path, reason, name)
}
