// Package store is an ordered multi-version map on bbolt. It is a part of the
// kvd server and no supported API.
//
// # Revisions
//
// Every change takes the next Revision. The newest version of each key is in
// the live space, or in the dead space if the key was deleted. The history
// holds, under each revision, the version which that change replaced. So a
// current read never meets an old version, and a past read walks back from the
// newest one (see record). The history ends at the horizon, which the caller
// raises. A third space holds unversioned entries, which take no revision and
// have no past; callers keep their indexes there.
//
// # Writing
//
// One writer applies the caller's log, a Batch at a time, to the active layer,
// which is in memory. A full layer is frozen, and a checkpoint writes it to
// bbolt in the background together with the log index that it reflects (see
// Store.writeLayer). After a crash the store opens at its last complete
// checkpoint, and the caller replays its log from there.
//
// A batch has a Budget for the work that depends on what is stored, and leaves
// the rest to a Job, which later batches carry on. An Edit of any size is
// still whole to readers at once, because a mask hides what the job has yet to sweep.
// Changes that are too many to name in one batch are staged as an overlay, and
// published together.
//
// # Reading
//
// A lookup tries the active layer, then the frozen one, then the file. A View
// blocks the writer while it is open, so it must be short. One that has to skip
// many keys lets the writer go on by itself (see detach.go). A Snapshot pins a
// revision without blocking anything, and a long read is many short views of
// one snapshot.
//
// # Damage
//
// Every record has a checksum. Open returns damage as a *fsutil.DamageError.
// Damage that a read meets later, and any failed write, goes to Options.Fatal.
// Verify, an Export and a Scrub look for damage, and return what they find.
// They read the pages without bbolt (see pages.go), so an open store survives that.
package store
