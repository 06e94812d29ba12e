package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"kvd/client"
)

const globHelp = "In a glob, ? is one character of a name, * is any run of them, " +
	"and ** also crosses slashes.\n" +
	"A directory, or a path that ends in a slash, stands for all that is below it."

// joinPath does not clean its result as path.Join would, so that the server still
// sees, and refuses, a malformed path.
func joinPath(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

// trimDir drops the slash that completion leaves after a directory other than the root.
func trimDir(dir string) string {
	if len(dir) > 1 {
		return strings.TrimSuffix(dir, "/")
	}
	return dir
}

// expandGlob turns a directory into the glob of all that is below it, and leaves
// anything else as it is. A path that is missing is no error, since it can be watched.
func expandGlob(ctx context.Context, c *client.Client, glob string) (string, error) {
	if strings.HasSuffix(glob, "/") {
		return glob + "**", nil
	}
	if strings.ContainsAny(glob, "*?") {
		return glob, nil
	}
	info, err := c.Stat(ctx, glob)
	if err != nil && !errors.Is(err, client.ErrNotFound) {
		return "", err
	}
	if info.IsDir {
		return joinPath(glob, "**"), nil
	}
	return glob, nil
}

// describePaths names one or more paths in an error message, without listing them all.
func describePaths(paths []string) string {
	if len(paths) == 1 {
		return fmt.Sprintf("%q", paths[0])
	}
	return fmt.Sprintf("%q and %d more", paths[0], len(paths)-1)
}
