package raftfsm

import (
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
	dir   *datadir.Dir
	saved atomic.Pointer[datadir.Identity]

	updating sync.Mutex
}

// claimIdentity takes the directory for the named node, and counts a boot.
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
	saved.Name = name
	saved.Boots++
	i := &identity{id: saved.ID(), dir: dir}
	if err := i.save(saved); err != nil {
		return nil, err
	}
	return i, nil
}

// load returns the identity as it was last saved. The caller must not change it.
func (i *identity) load() *datadir.Identity { return i.saved.Load() }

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
