// Package watch delivers committed file changes in order, with no gap or repeat.
// It is a part of the kvd server and no supported API.
//
// Each node has one Hub, to which it publishes what it has applied. A Watcher is
// one stream of the changes that match a glob. The hub never waits for a watcher:
// it calls the watcher's wake function, and the watcher's owner fetches the events
// with Poll when it has room for them.
//
// The watchers of one glob form a group, and an index finds the groups that may
// match a path. The hub copies each event that some group wants into a ring, and
// queues the event's position for that group. A watcher whose next event is not
// there is behind, and Poll reads the store's history until it has caught up. That
// happens if it starts in the past, if the queue or the ring has dropped the event,
// or if the hub never looked at it. So a slow watcher takes bounded memory and
// delays nobody else. Only if the history that it needs is gone does its stream end,
// with ErrCompacted. The comment on Watcher explains why no event is lost or repeated.
//
// The publisher is the goroutine that applies the log, so its work does not grow with
// the number of watchers. Matching has a budget, past which it is left to the
// watchers' own polls (route.go). A call wakes a few watchers itself, and leaves
// the rest to a goroutine (waker.go).
//
// The hub also keeps alarms, which fire once the store reaches a revision.
package watch
