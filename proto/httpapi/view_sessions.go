package httpapi

import (
	"net/http"
	"time"

	"kvd/service"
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

func (*API) listSessions(r *http.Request, reader service.Reader) (sessionPage, error) {
	sessions, next, err := reader.Sessions(r.URL.Query().Get("from"), pageSize)
	if err != nil {
		return sessionPage{}, err
	}
	page := sessionPage{Sessions: []sessionInfo{}, Total: reader.SessionCount(), Next: next}
	for _, s := range sessions {
		info := sessionInfo{Name: s.Name, Files: orEmpty(s.Files), MoreFiles: s.MoreFiles}
		if !s.Deadline.IsZero() {
			info.SecondsLeft = new(time.Until(s.Deadline).Seconds())
		}
		page.Sessions = append(page.Sessions, info)
	}
	return page, nil
}

// orEmpty keeps a list from being null in JSON.
func orEmpty(list []string) []string {
	if list == nil {
		return []string{}
	}
	return list
}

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

func (*API) listLocks(_ *http.Request, reader service.Reader) (lockPage, error) {
	page := lockPage{Files: []fileLock{}, Transactions: []txnLock{}}
	locks, moreLocks := reader.TxnLocks(pageSize)
	for _, l := range locks {
		page.Transactions = append(page.Transactions, txnLock{
			Keyspace:  preview([]byte(l.Keyspace)),
			Name:      preview([]byte(l.Name)),
			Exclusive: l.Exclusive,
			Holders:   l.Holders,
			Nodes:     orEmpty(l.Nodes),
			Waiting:   l.Waiting,
		})
	}
	moreQueues, err := reader.LockQueues(pageSize, func(queue service.LockQueue) {
		lock := fileLock{
			Path:    queue.Path,
			Holder:  describeFile(queue.Holder, previewBytes),
			Waiting: queue.Waiting,
		}
		for _, w := range queue.First {
			lock.First = append(lock.First, waiter(w))
		}
		page.Files = append(page.Files, lock)
	})
	page.Partial = moreLocks || moreQueues
	return page, err
}
