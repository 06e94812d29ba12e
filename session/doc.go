// Package session holds the replicated rules of ownership: sessions, the files
// that end with them, and locks. It is a part of the kvd server and no
// supported API. The state machine calls it while applying the log, so it is
// deterministic and reads no clock.
//
// # Sessions
//
// A session is a file in Dir, whose value is its deadline. A client renews the
// session by writing the file again. The session ends when the file is deleted,
// by a client or by the leader's strikes (see Strike). The files that it owns
// are then deleted too: those written as ephemeral in its name, and those under
// /lock whose value is its name.
//
// Other files in Dir are plain (see tree.Op.Plain): they never expire, and own
// nothing. An index tells the two apart, and index.go describes it.
//
// # File locks
//
// To hold a file lock is to have created the file. Requests that find the file
// taken wait in a queue, and when it is deleted the first of them creates it.
//
// Any write may thus end a session or hand over a lock, so all writes to the
// file tree go through a TreeWriter. It keeps the queues, the strikes and an
// index of each session's files among the store's unversioned entries.
//
// # Jobs
//
// A session may own any number of files, and a queue may have any length. What
// does not fit the budget of an entry (see store.Budget) is left to a job, which
// TreeWriter.Resume carries on in later entries. The files of a large session thus
// go a little after the session's own file, and never before it.
//
// # Transaction locks
//
// TxnLocks is a separate table of shared and exclusive locks on names, which
// table transactions hold until they end. It detects deadlocks as they form. It
// lives in memory, and is saved with each checkpoint. Only its unfinished jobs
// are in the store.
//
// # Waiting
//
// Nothing here blocks. A request that may have to wait carries a Ticket, and the
// command that ends its wait adds an Outcome for that ticket to its Effects.
package session
