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

// ReadTree visits each file at or below root as of rev, leaving out the files
// and directories that skip names. It lists the directories one level at a time,
// because doozerd answers each offset of a WALK by scanning the whole tree.
func (c *Conn) ReadTree(
	ctx context.Context, root string, rev int64,
	skip func(path string) bool, visit func(path string, value []byte),
) error {
	level := []string{root}
	for len(level) > 0 {
		dirs, err := c.visitFiles(ctx, slices.DeleteFunc(level, skip), rev, visit)
		if err != nil {
			return err
		}
		level, err = c.listDirs(ctx, dirs, rev)
		if err != nil {
			return err
		}
	}
	return nil
}

// visitFiles visits those of paths that are files, and returns those that are directories.
func (c *Conn) visitFiles(
	ctx context.Context, paths []string, rev int64, visit func(path string, value []byte),
) (dirs []string, err error) {
	gets := make([]request, len(paths))
	for i, path := range paths {
		gets[i] = request{verb: verbGet, path: path, rev: rev}
	}
	err = c.each(ctx, gets, func(req request, resp response) {
		switch {
		case resp.code == codeIsDir:
			dirs = append(dirs, req.path)
		case resp.rev > 0: // a missing file has revision 0
			visit(req.path, resp.value)
		}
	})
	return dirs, err
}

// listDirs returns the paths of the entries of dirs. A GETDIR returns only the name
// at one offset, so a STAT of each directory first tells how many to ask for.
func (c *Conn) listDirs(ctx context.Context, dirs []string, rev int64) ([]string, error) {
	stats := make([]request, len(dirs))
	for i, dir := range dirs {
		stats[i] = request{verb: verbStat, path: dir, rev: rev}
	}
	var listings []request
	err := c.each(ctx, stats, func(req request, resp response) {
		if resp.rev != dirRev {
			return
		}
		for offset := range int(resp.length) {
			listing := request{verb: verbGetDir, path: req.path, offset: offset, rev: rev}
			listings = append(listings, listing)
		}
	})
	if err != nil {
		return nil, err
	}
	var paths []string
	err = c.each(ctx, listings, func(req request, resp response) {
		paths = append(paths, strings.TrimSuffix(req.path, "/")+"/"+resp.path)
	})
	return paths, err
}

// each sends requests and hands every response to use, in order. It stops at the
// first error response, except that a GET may find a directory.
func (c *Conn) each(ctx context.Context, requests []request, use func(request, response)) error {
	for batch := range slices.Chunk(requests, window) {
		responses, err := c.exchange(ctx, batch)
		if err != nil {
			return err
		}
		for i, resp := range responses {
			req := batch[i]
			foundDir := req.verb == verbGet && resp.code == codeIsDir
			if err := resp.err(); err != nil && !foundDir {
				return fmt.Errorf("%s: %w", req.path, err)
			}
			use(req, resp)
		}
	}
	return nil
}
