package doozerclient

import (
	"context"
	"fmt"
	"strings"
)

// window is how many requests are in flight. The server answers them in any order.
const window = 128

// dirRev is what STAT gives as the revision of a directory.
const dirRev = -2

// Rev returns the server's revision.
func (c *Conn) Rev(ctx context.Context) (int64, error) {
	resp, err := c.call(ctx, request{verb: verbRev})
	return resp.rev, err
}

// ReadTree visits each file at or below root as of rev, leaving out the files
// and directories that skip names. It lists directories, because doozerd answers
// each offset of a WALK by scanning the whole tree.
func (c *Conn) ReadTree(ctx context.Context, root string, rev int64, skip func(path string) bool, visit func(path string, value []byte)) error {
	type directory struct {
		path    string
		entries int
	}
	var dirs []directory
	for paths := []string{root}; ; {
		gets := make([]request, 0, len(paths))
		for _, path := range paths {
			if !skip(path) {
				gets = append(gets, request{verb: verbGet, path: path, rev: rev})
			}
		}
		var stats []request
		err := c.each(ctx, gets, func(req request, resp response) {
			if resp.code == codeIsDir {
				stats = append(stats, request{verb: verbStat, path: req.path, rev: rev})
			} else if resp.rev > 0 {
				visit(req.path, resp.value)
			}
		})
		if err != nil {
			return err
		}
		err = c.each(ctx, stats, func(req request, resp response) {
			if resp.rev == dirRev {
				dirs = append(dirs, directory{req.path, int(resp.length)})
			}
		})
		if err != nil || len(dirs) == 0 {
			return err
		}

		var listings []request
		for _, dir := range dirs {
			for offset := range dir.entries {
				listings = append(listings, request{verb: verbGetDir, path: dir.path, offset: offset, rev: rev})
			}
		}
		dirs, paths = nil, nil
		err = c.each(ctx, listings, func(req request, resp response) {
			paths = append(paths, strings.TrimSuffix(req.path, "/")+"/"+resp.path)
		})
		if err != nil {
			return err
		}
	}
}

// each hands every response to use, in order. The only error that use sees is a
// GET's of a directory.
func (c *Conn) each(ctx context.Context, requests []request, use func(request, response)) error {
	for len(requests) > 0 {
		batch := requests[:min(window, len(requests))]
		requests = requests[len(batch):]
		responses, err := c.exchange(ctx, batch)
		if err != nil {
			return err
		}
		for i, resp := range responses {
			if err := resp.err(); err != nil && (batch[i].verb != verbGet || resp.code != codeIsDir) {
				return fmt.Errorf("%s: %w", batch[i].path, err)
			}
			use(batch[i], resp)
		}
	}
	return nil
}
