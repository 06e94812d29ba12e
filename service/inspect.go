package service

import (
	"time"

	"kvd/raftfsm/datadir"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

// These operations show people the sessions and locks in this node's own copy of
// the store, which they can still read without a quorum.

const (
	// namesShown bounds the files named for a session, and the waiters
	// named for a file lock.
	namesShown = 8
	// waitersCounted keeps the view of the lock queues short.
	waitersCounted = 10_000
)

// Session describes a live session.
type Session struct {
	Name     string
	Deadline time.Time // zero if the session never expires
	// Files are the first of the files that end with the session.
	Files     []string
	MoreFiles bool
}

// Sessions describes up to count sessions, starting at the name from. next is the
// name at which the following page starts, or "" if there is none.
func (r Reader) Sessions(from string, count int) (sessions []Session, next string, err error) {
	if err := r.Recheck(); err != nil {
		return nil, "", err
	}
	r.service.scanSessions(session.ScanByName(from), func(v *store.View, info session.Info) bool {
		if len(sessions) == count {
			next = info.Name
			return false
		}
		described := Session{Name: info.Name, Deadline: info.Deadline}
		described.addFiles(v)
		sessions = append(sessions, described)
		return true
	})
	return sessions, next, nil
}

// scanSessions runs scan in short views, until it ends, visit returns false, or the
// store is closed.
func (s *Service) scanSessions(scan *session.Scan, visit func(*store.View, session.Info) bool) {
	for more := true; more; {
		err := s.node.Store().View(func(v *store.View) error {
			done := scan.Step(v, func(info session.Info) bool {
				more = visit(v, info)
				return more
			})
			more = more && !done
			return nil
		})
		if err != nil {
			return
		}
	}
}

// SessionCount counts the live sessions.
func (r Reader) SessionCount() int { return r.service.countSessions() }

func (s *Session) addFiles(v *store.View) {
	session.OwnedFiles(v, s.Name, func(path string) bool {
		if len(s.Files) == namesShown {
			s.MoreFiles = true
			return false
		}
		s.Files = append(s.Files, path)
		return true
	})
}

// LockQueue describes a file that somebody waits to lock. A lock that nobody waits
// for is a file like any other.
type LockQueue struct {
	Path    string
	Holder  tree.File // its Value is valid only during the call that shows it
	Waiting int
	First   []Waiter
}

// Waiter is a request in a LockQueue. Its Session may be empty.
type Waiter struct{ Node, Session string }

// LockQueues shows up to count queues, by path, and reports whether it has left out
// any queue or waiter. show runs inside a view of the store.
func (r Reader) LockQueues(count int, show func(LockQueue)) (partial bool, err error) {
	var queues []LockQueue
	counted := 0
	add := func(path, origin, sessionName string) bool {
		isNew := len(queues) == 0 || queues[len(queues)-1].Path != path
		if counted == waitersCounted || (isNew && len(queues) == count) {
			partial = true
			return false
		}
		counted++
		if isNew {
			queues = append(queues, LockQueue{Path: path})
		}
		queue := &queues[len(queues)-1]
		queue.Waiting++
		if queue.Waiting <= namesShown {
			waiter := Waiter{Node: datadir.NameOf(origin), Session: sessionName}
			queue.First = append(queue.First, waiter)
		}
		return true
	}
	err = r.Local().View(func(v *store.View) error {
		session.Waiters(v, add)
		for _, queue := range queues {
			queue.Holder, _ = tree.Get(v, queue.Path) // a directory there holds nothing
			show(queue)
		}
		return nil
	})
	return partial, err
}

// TxnLock describes a lock that table transactions hold.
type TxnLock struct {
	Keyspace  string
	Name      string
	Exclusive bool
	Holders   int
	Nodes     []string // of the first holders
	Waiting   int
}

// TxnLocks describes up to count of those locks, and reports whether there are more.
func (r Reader) TxnLocks(count int) (locks []TxnLock, partial bool) {
	held, total := r.service.node.Machine().TxnLocks(count)
	for _, l := range held {
		described := TxnLock{
			Keyspace: l.Keyspace, Name: l.Name, Exclusive: l.Exclusive,
			Holders: l.Holders, Waiting: l.Waiters,
		}
		for _, origin := range l.Origins {
			described.Nodes = append(described.Nodes, datadir.NameOf(origin))
		}
		locks = append(locks, described)
	}
	return locks, total > len(held)
}
