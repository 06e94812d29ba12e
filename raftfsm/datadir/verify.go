package datadir

import (
	"fmt"

	"kvd/internal/fsutil"
	"kvd/raftfsm/wal"
	"kvd/store"
)

// Findings are what Verify has found in a directory.
type Findings struct {
	// Store is the position of the checkpoint that a node would start from.
	Store store.Position
	// LastIndex is the last entry of the log, or 0.
	LastIndex uint64
	// Torn is set if the log ends in an unfinished append, which a start drops.
	Torn bool
	// Damage names each damaged file. The directory is whole if it is empty.
	Damage []*fsutil.DamageError
}

// Verify checks every file of a stopped node, as it is on the disk, and that
// the files fit together. It changes nothing. Damage is no error.
func Verify(path string) (Findings, error) {
	d, err := openToRead(path)
	if err != nil {
		return Findings{}, err
	}
	defer d.Close()
	_ = d.dropCaches() // a read-only disk may refuse the syncs, and the caches go all the same

	var f Findings
	started, identityErr := d.hasStarted()
	if err := f.note(identityErr); err != nil {
		return f, err
	}
	storeIsWhole, err := f.checkStores(d, started)
	if err != nil || !started {
		return f, err
	}
	return f, f.checkRaftFiles(d, storeIsWhole)
}

// note records err if it is damage, and returns any other error.
func (f *Findings) note(err error) error {
	damage, ok := asDamage(err)
	if !ok {
		return err
	}
	f.Damage = append(f.Damage, damage)
	return nil
}

func (f *Findings) damaged(path, format string, args ...any) {
	cause := fmt.Sprintf(format, args...)
	f.Damage = append(f.Damage, &fsutil.DamageError{Path: path, Cause: cause})
}

// checkStores checks the store and any snapshot that waits to replace it.
func (f *Findings) checkStores(d *Dir, started bool) (whole bool, err error) {
	var paths []string
	if started || Exists(d.StorePath()) {
		paths = append(paths, d.StorePath())
	}
	if Exists(d.IncomingPath()) {
		paths = append(paths, d.IncomingPath())
	}
	whole = true
	for _, path := range paths {
		pos, verifyErr := verifyStore(path)
		if err := f.note(verifyErr); err != nil {
			return false, err
		}
		whole = whole && verifyErr == nil
		if pos.Applied >= f.Store.Applied {
			f.Store = pos
		}
	}
	return whole, nil
}

// checkRaftFiles checks the votes and the log. It compares only files that are
// whole, so that no file is blamed for another's damage.
func (f *Findings) checkRaftFiles(d *Dir, storeIsWhole bool) error {
	votes, votesErr := d.inspectVotes()
	if err := f.note(votesErr); err != nil {
		return err
	}
	log, err := wal.Inspect(d.LogPath())
	if err != nil {
		return err
	}
	defer log.Close()
	f.Damage = append(f.Damage, log.Damage...)
	f.LastIndex = log.Last()
	f.Torn = log.Torn
	if votesErr != nil {
		return nil
	}

	if f.LastIndex > 0 && !votes.hasTerm {
		f.damaged(d.VotesPath(), "it holds no term")
	}
	covered := votes.snapshotIndex
	if storeIsWhole && uint64(f.Store.Applied) < covered {
		f.damaged(d.StorePath(), "it ends at index %d, and should reach %d",
			f.Store.Applied, covered)
	}
	reach := log.Reach(covered)
	if len(log.Damage) == 0 && !log.Torn && reach < f.LastIndex {
		f.damaged(d.LogPath(), "entry %d is missing", reach+1)
	}
	return nil
}
