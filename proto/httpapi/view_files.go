package httpapi

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// changeWait bounds a long poll, so that its caller's rights are checked again.
const changeWait = 20 * time.Second

type change struct {
	Revision store.Revision `json:"revision"`
}

// awaitChange returns the store's revision once a file has changed after the
// given one, or at once if none is given.
func (a *API) awaitChange(r *http.Request) (change, error) {
	after, err := strconv.ParseInt(r.URL.Query().Get("after"), 10, 64)
	if now := a.Service.Rev(); err != nil || store.Revision(after) != now {
		return change{now}, nil
	}
	everything, _ := tree.ParseGlob("/**")
	woken := make(chan struct{}, 1)
	watcher, err := a.Service.Watch(everything, store.Revision(after+1), func() {
		select {
		case woken <- struct{}{}:
		default:
		}
	})
	if errors.Is(err, kverr.ErrCompacted) {
		return change{a.Service.Rev()}, nil
	}
	if err != nil {
		return change{}, err
	}
	defer watcher.Close()
	for timeout, over := time.After(changeWait), false; !over; {
		more, err := watcher.Poll(func(tree.Event) bool { over = true; return false })
		if over = over || err != nil; over || more {
			continue
		}
		select {
		case <-woken:
		case <-timeout:
			over = true
		case <-r.Context().Done():
			over = true
		}
	}
	return change{a.Service.Rev()}, nil
}

type fileInfo struct {
	// Revision is 0 for a missing file.
	Revision store.Revision `json:"revision"`
	Value    text           `json:"value"`
	Session  string         `json:"session,omitempty"`
}

// describeFile takes a directory, or a path that is not legal, for a missing file.
func describeFile(v *store.View, path string, limit int) *fileInfo {
	file, err := tree.Get(v, path)
	if err != nil {
		return &fileInfo{}
	}
	return &fileInfo{file.Rev, textOf(file.Value, limit), file.Session}
}

func (a *API) readFile(r *http.Request) (info *fileInfo, err error) {
	err = a.Service.View(func(v *store.View) error {
		info = describeFile(v, r.URL.Query().Get("path"), detailBytes)
		return nil
	})
	return info, err
}

type dirEntry struct {
	Name string    `json:"name"`
	File *fileInfo `json:"file,omitempty"` // nil for a directory
}

type dirPage struct {
	Entries []dirEntry `json:"entries"`
	// Next is the first name of the next page, if there is one.
	Next string `json:"next,omitempty"`
}

func (a *API) listDir(r *http.Request) (page dirPage, err error) {
	query := r.URL.Query()
	dir := query.Get("path")
	if err := tree.CheckPath(dir); err != nil {
		return page, err
	}
	page.Entries = []dirEntry{}
	err = a.Service.View(func(v *store.View) error {
		page.Next = eachName(v, dir, query.Get("from"), func(name string, isDir bool) {
			entry := dirEntry{Name: name}
			if !isDir {
				entry.File = describeFile(v, childPath(dir, name), previewBytes)
			}
			page.Entries = append(page.Entries, entry)
		})
		return nil
	})
	return page, err
}

// childPath is not path.Join, since "." and ".." are names like any other.
func childPath(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

// eachName visits a page of the names in dir from a name on, and returns the one that follows.
func eachName(v *store.View, dir, from string, visit func(name string, isDir bool)) (next string) {
	listing, count := tree.NewListing(dir), 0
	listing.SkipTo(from)
	for done := false; !done && next == ""; {
		done = listing.Step(v, func(name string, isDir bool) bool {
			if count++; count > pageSize {
				next = name
				return false
			}
			visit(name, isDir)
			return true
		})
	}
	return next
}
