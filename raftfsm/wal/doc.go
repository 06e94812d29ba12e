// Package wal is raft's log, kept in a directory of numbered segment files.
//
// An append writes checksummed records to the end of the newest segment, and
// costs one write and one fdatasync. It can be split in two (see Log.Stage), so
// that a leader sends its entries out while it syncs them. A segment takes all its
// room on the disk when it is made. Trimming deletes whole segments, oldest first.
// The location of every entry is kept in memory, and Open rebuilds that by
// reading all the segments.
//
// No record is ever rewritten. A record whose index does not follow the last one
// replaces the entries from that index on, which is how a new leader overwrites
// a suffix. If it leaves a gap, as after a snapshot is installed, it replaces
// all of them.
//
// Open tells a crash from damage. What a crash leaves of the last append is
// dropped (see segment.tornBytes). A bad record before that, or a segment that
// is short or missing, is a *fsutil.DamageError: raft's safety rests on a node
// never forgetting an entry that it has acknowledged. Inspect reads such a log
// as far as it can be read, for the offline jobs.
//
// The package is a part of the kvd server and no supported API.
package wal
