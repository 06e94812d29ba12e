// Package machine is the replicated state machine: it applies log entries to
// the store.
//
// A log entry is a Header and any number of commands (see Command). A node packs
// its clients' commands into entries, and may send an entry more than once.
// Machine.Apply drops the repeats (see Machine.admit) and runs each remaining
// command. A command that is refused, say for a failed condition, has that as
// its Result, and the entry goes on. Apply returns the Effects: the file events
// for watchers, the outcomes for those who wait for locks, and the results of
// the entries that this node proposed.
//
// No entry does unbounded work. From version.Steps on, each has a store.Budget for
// what depends on stored or waiting things, such as the cells of a range or the
// files of a session. The rest is left to jobs, which Step commands finish. A large
// table commit comes in many entries (see Stage).
//
// Most of the state is in the store. A small part is in memory: how far each
// node's entries have got, the members, and the locks of transactions. That part
// is saved with every checkpoint of the store, so a store file is a complete
// snapshot of the machine.
//
// Every node must reach the same state from the same log, however it batches the
// entries and whenever it restarts. So this package knows no clock, socket or
// raft type. The time and the quota come in an entry's header, and no result may
// depend on the order of a map. An entry that cannot be decoded is an error that
// stops the node, because to skip it would be to diverge.
//
// The package is a part of the kvd server and no supported API.
package machine
