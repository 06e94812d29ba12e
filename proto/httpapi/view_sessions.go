package httpapi

import (
	"net/http"
	"time"

	"kvd/raftfsm/datadir"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

const (
	// namesShown bounds the files listed for a session, and the waiters or holders named for a lock.
	namesShown = 8
	// waitersCounted keeps the view of the queues short.
	waitersCounted = 10_000
)

type sessionInfo struct {
	Name string `json:"name"`
	// SecondsLeft is by this node's clock, and nil if the session never expires.
	SecondsLeft *float64 `json:"seconds_left"`
	Files       []string `json:"files"`
	MoreFiles   bool     `json:"more_files"`
}

type sessionPage struct {
	Sessions []sessionInfo `json:"sessions"`
	Total    int           `json:"total"`
	Next     string        `json:"next,omitempty"`
}

func (a *API) listSessions(r *http.Request) (sessionPage, error) {
	page := sessionPage{Sessions: []sessionInfo{}, Total: a.countSessions()}
	err := a.Service.View(func(v *store.View) error {
		page.Next = eachName(v, session.Dir, r.URL.Query().Get("from"), func(name string, isDir bool) {
			if !isDir {
				page.Sessions = append(page.Sessions, describeSession(v, name))
			}
		})
		return nil
	})
	return page, err
}

func describeSession(v *store.View, name string) sessionInfo {
	info := sessionInfo{Name: name, Files: []string{}}
	file, _ := tree.Get(v, childPath(session.Dir, name))
	if deadline, ok := session.ParseDeadline(file.Value); ok {
		info.SecondsLeft = new(time.Until(deadline).Seconds())
	}
	session.OwnedFiles(v, name, func(path string) bool {
		if info.MoreFiles = len(info.Files) == namesShown; !info.MoreFiles {
			info.Files = append(info.Files, path)
		}
		return !info.MoreFiles
	})
	return info
}

// fileLock is a file that somebody waits for. One that nobody waits for is a file like any other.
type fileLock struct {
	Path    string    `json:"path"`
	Holder  *fileInfo `json:"holder"`
	Waiting int       `json:"waiting"`
	First   []waiter  `json:"first"`
}

type waiter struct {
	Node    string `json:"node"`
	Session string `json:"session,omitempty"`
}

type txnLock struct {
	Keyspace  text     `json:"keyspace"`
	Name      text     `json:"name"`
	Exclusive bool     `json:"exclusive"`
	Holders   int      `json:"holders"`
	Nodes     []string `json:"nodes"` // of the first holders
	Waiting   int      `json:"waiting"`
}

type lockPage struct {
	Files        []fileLock `json:"files"`
	Transactions []txnLock  `json:"transactions"`
	// Partial tells that there is more than this shows.
	Partial bool `json:"partial"`
}

func (a *API) listLocks(*http.Request) (lockPage, error) {
	locks, total := a.Service.Node().Machine().TxnLocks(pageSize)
	page := lockPage{Files: []fileLock{}, Transactions: []txnLock{}, Partial: total > len(locks)}
	for _, l := range locks {
		shown := txnLock{preview([]byte(l.Keyspace)), preview([]byte(l.Name)), l.Exclusive, len(l.Holders), []string{}, l.Waiters}
		for _, origin := range l.Holders[:min(len(l.Holders), namesShown)] {
			shown.Nodes = append(shown.Nodes, datadir.NameOf(origin))
		}
		page.Transactions = append(page.Transactions, shown)
	}
	err := a.Service.View(func(v *store.View) error {
		page.addQueues(v)
		return nil
	})
	return page, err
}

func (p *lockPage) addQueues(v *store.View) {
	counted := 0
	session.Waiters(v, func(path, origin, sessionName string) bool {
		isNew := len(p.Files) == 0 || p.Files[len(p.Files)-1].Path != path
		if counted++; counted > waitersCounted || isNew && len(p.Files) == pageSize {
			p.Partial = true
			return false
		}
		if isNew {
			p.Files = append(p.Files, fileLock{Path: path, Holder: describeFile(v, path, previewBytes)})
		}
		lock := &p.Files[len(p.Files)-1]
		if lock.Waiting++; lock.Waiting <= namesShown {
			lock.First = append(lock.First, waiter{datadir.NameOf(origin), sessionName})
		}
		return true
	})
}
