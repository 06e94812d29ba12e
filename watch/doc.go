// Package watch delivers committed file changes in order, with no gap or repeat.
// It is a part of the kvd server and no supported API.
//
// Each node has one Hub, to which it publishes what it has applied. A Watcher is
// one stream of the changes that match a glob. The package starts no goroutine
// and never blocks the publisher: it calls a watcher's wake function, and the
// watcher's owner fetches the events with Poll when it has room for them.
//
// A watcher is in one of two states. While it is current, the hub copies each
// event that it wants into a ring, which all watchers share, and queues the
// event's position for it. While it is behind, the hub skips it, and Poll reads
// the store's history instead. A watcher is behind if it starts in the past, if
// its queue fills, if the ring drops one of its events, or if the node installs
// a snapshot. It becomes current again once it has caught up. So a slow watcher
// takes bounded memory and delays nobody else. Only if the history that it needs
// is gone does its stream end, with ErrCompacted. The comment on Watcher explains
// why no event is lost or repeated when it changes state.
//
// The hub also keeps alarms, which fire once the store reaches a revision.
package watch
