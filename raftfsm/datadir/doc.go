// Package datadir is a node's data directory: what is in it, whose it is, and
// the jobs that are done on it while no node runs.
//
//	node.json    the Identity, whose presence marks the directory as kvd's
//	store.db     the store, as of its last checkpoint
//	raft.db      raft's term and vote, and the record of its last snapshot
//	log/         raft's log; see package wal
//	incoming.db  a snapshot that was received whole, and is not yet installed
//	*.tmp        unfinished files, which Open removes
//
// Open locks the directory, so that one process at a time uses it. The lock is
// the kernel's, and ends with the process. Open refuses a directory that holds
// somebody else's files, so a mistyped path cannot harm them.
//
// A backup is a store file with a header and a checksum (see WriteBackup). The
// offline jobs take the lock themselves: Restore fills a new directory from a
// backup, and Compact shrinks a stopped node's store. Verify checks a stopped
// node and Salvage saves its data, and those two write nothing in its directory.
//
// The package is a part of the kvd server and no supported API.
package datadir
