package doozerclient

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// window is how many requests are sent before their responses are read.
const window = 128

// dirRev is what STAT gives as the revision of a directory.
const dirRev = -2

// ReadTree visits each file at or below root as of rev, until visit fails. It leaves out
// the files and directories that skip names. It lists directories, because doozerd
// answers each offset of a WALK by scanning the whole tree. It holds one window of names
// for each level that it has gone down, however large the tree is.
func (c *Conn) ReadTree(
	ctx context.Context, root string, rev int64,
	skip func(path string) bool, visit func(path string, value []byte) error,
) error {
	r := treeReader{conn: c, rev: rev, skip: skip, visit: visit}
	return r.read(ctx, []string{root})
}

// treeReader is one call of ReadTree.
type treeReader struct {
	conn  *Conn
	rev   int64
	skip  func(path string) bool
	visit func(path string, value []byte) error
}

// read visits all that is at or below paths, which fit one window.
func (r treeReader) read(ctx context.Context, paths []string) error {
	dirs, err := r.visitFiles(ctx, slices.DeleteFunc(paths, r.skip))
	if err != nil {
		return err
	}
	// A GETDIR returns only the name at one offset, so a STAT first tells how many to ask for.
	stats, err := r.ask(ctx, r.requests(verbStat, dirs))
	if err != nil {
		return err
	}
	var listings []request
	for i, stat := range stats {
		if stat.rev != dirRev {
			continue
		}
		for offset := range int(stat.length) {
			listing := request{verb: verbGetDir, path: dirs[i], offset: offset, rev: r.rev}
			listings = append(listings, listing)
			if len(listings) < window {
				continue
			}
			if err := r.readEntries(ctx, listings); err != nil {
				return err
			}
			listings = listings[:0]
		}
	}
	return r.readEntries(ctx, listings)
}

// visitFiles visits those of paths that are files, and returns those that are directories.
func (r treeReader) visitFiles(ctx context.Context, paths []string) (dirs []string, err error) {
	responses, err := r.ask(ctx, r.requests(verbGet, paths))
	if err != nil {
		return nil, err
	}
	for i, resp := range responses {
		switch {
		case resp.code == codeIsDir:
			dirs = append(dirs, paths[i])
		case resp.rev > 0: // a missing file has revision 0
			if err := r.visit(paths[i], resp.value); err != nil {
				return nil, err
			}
		}
	}
	return dirs, nil
}

// readEntries sends GETDIRs, and visits all that is at or below the entries that they name.
func (r treeReader) readEntries(ctx context.Context, listings []request) error {
	responses, err := r.ask(ctx, listings)
	if err != nil || len(responses) == 0 {
		return err
	}
	paths := make([]string, len(responses))
	for i, resp := range responses {
		paths[i] = strings.TrimSuffix(listings[i].path, "/") + "/" + resp.path
	}
	return r.read(ctx, paths)
}

func (r treeReader) requests(verb uint64, paths []string) []request {
	requests := make([]request, len(paths))
	for i, path := range paths {
		requests[i] = request{verb: verb, path: path, rev: r.rev}
	}
	return requests
}

// ask sends one window of requests, and returns their responses in order. It fails at
// the first error response, except that a GET may find a directory.
func (r treeReader) ask(ctx context.Context, requests []request) ([]response, error) {
	if len(requests) == 0 {
		return nil, nil
	}
	responses, err := r.conn.exchange(ctx, requests)
	if err != nil {
		return nil, err
	}
	for i, resp := range responses {
		foundDir := requests[i].verb == verbGet && resp.code == codeIsDir
		if err := resp.err(); err != nil && !foundDir {
			return nil, fmt.Errorf("%s: %w", requests[i].path, err)
		}
	}
	return responses, nil
}
