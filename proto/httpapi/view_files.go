package httpapi

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"kvd/internal/kverr"
	"kvd/service"
	"kvd/store"
	"kvd/store/tree"
)

// changeWait bounds a long poll, so that its caller logs in again.
const changeWait = 20 * time.Second

type change struct {
	Revision store.Revision `json:"revision"`
}

// awaitChange returns the store's revision once a file has changed after the
// given one, or at once if none is given.
func (*API) awaitChange(r *http.Request, reader service.Reader) (change, error) {
	state := reader.Local()
	after, err := strconv.ParseInt(r.URL.Query().Get("after"), 10, 64)
	if err != nil || store.Revision(after) != state.Rev() {
		return change{state.Rev()}, nil
	}

	ctx, cancel := context.WithTimeout(r.Context(), changeWait)
	defer cancel()
	var req service.BlockingRequest
	defer req.End()
	everything, _ := tree.ParseGlob("/**") // a legal constant
	options := service.WatchOptions{Glob: everything, From: store.Revision(after + 1)}
	watch, err := service.Await(ctx, func(done func(*service.Watch, error)) {
		reader.Watch(&req, options, done)
	})
	switch {
	case err == nil:
		// Whatever ends the wait, the page reloads and asks again.
		_ = watch.Follow(ctx, func(service.Entry) service.Verdict { return service.Stop })
	case !errors.Is(err, kverr.ErrCompacted):
		return change{}, err
	}
	return change{state.Rev()}, nil
}

type fileInfo struct {
	// Revision is 0 for a missing file.
	Revision store.Revision `json:"revision"`
	Value    text           `json:"value"`
	Session  string         `json:"session,omitempty"`
}

// describeFile copies up to limit bytes of the value.
func describeFile(file tree.File, limit int) *fileInfo {
	return &fileInfo{Revision: file.Rev, Value: textOf(file.Value, limit), Session: file.Session}
}

// describePath shows a directory, or a path that is not legal, as a missing file.
func describePath(state service.State, path string, limit int) (*fileInfo, error) {
	var info *fileInfo
	_, err := state.Get(path, func(file tree.File) { info = describeFile(file, limit) })
	illegal := errors.Is(err, kverr.ErrBadPath) || errors.Is(err, kverr.ErrTooLarge)
	if illegal || errors.Is(err, kverr.ErrIsDir) {
		return &fileInfo{}, nil
	}
	return info, err
}

func (*API) readFile(r *http.Request, reader service.Reader) (*fileInfo, error) {
	return describePath(reader.Local(), r.URL.Query().Get("path"), detailBytes)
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

// listDir shows a file, or a missing path, as an empty directory.
func (*API) listDir(r *http.Request, reader service.Reader) (dirPage, error) {
	query := r.URL.Query()
	page := dirPage{Entries: []dirEntry{}}
	listing, err := reader.Local().ListFiles(query.Get("path"), query.Get("from"))
	if errors.Is(err, kverr.ErrNotDir) {
		return page, nil
	}
	if err != nil {
		return page, err
	}
	defer listing.Close()
	page.Next, err = listing.Take(pageSize, func(entry service.Entry) {
		shown := dirEntry{Name: entry.Path}
		if !entry.IsDir {
			shown.File = describeFile(entry.File, previewBytes)
		}
		page.Entries = append(page.Entries, shown)
	})
	return page, err
}
