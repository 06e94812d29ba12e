package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"kvd/client"
)

func joinPath(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

// trimDir drops the slash that completion leaves after a directory.
func trimDir(dir string) string {
	if len(dir) > 1 {
		return strings.TrimSuffix(dir, "/")
	}
	return dir
}

// expandGlob turns a directory into the glob of all that is below it.
func expandGlob(ctx context.Context, c *client.Client, glob string) (string, error) {
	if strings.HasSuffix(glob, "/") {
		return glob + "**", nil
	}
	if strings.ContainsAny(glob, "*?") {
		return glob, nil
	}
	info, err := c.Stat(ctx, glob)
	if info.IsDir {
		glob = joinPath(glob, "**")
	}
	if errors.Is(err, client.ErrNotFound) {
		err = nil
	}
	return glob, err
}

func describePaths(paths []string) string {
	if len(paths) == 1 {
		return fmt.Sprintf("%q", paths[0])
	}
	return fmt.Sprintf("%q and %d more", paths[0], len(paths)-1)
}
