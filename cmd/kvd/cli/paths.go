package cli

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"

	"kvd/client"
	"kvd/internal/limits"
)

const globHelp = "In a glob, ? is one character of a name, * is any run of them, " +
	"and ** also crosses slashes.\n" +
	"A path without those stands for the file there, or for all that is below it."

// withSlash adds the leading slash that a typed path or glob may lack. An empty one stays
// malformed, so that an unset variable in a script does not come to mean the root. So
// does one that starts at . or .., which in the store are names like any other.
func withSlash(typed string) string {
	firstName, _, _ := strings.Cut(typed, "/")
	if firstName == "" || firstName == "." || firstName == ".." {
		return typed
	}
	return "/" + typed
}

// joinPath does not clean its result as path.Join would, so that the server still
// sees, and refuses, a malformed path.
func joinPath(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

// trimDir is withSlash for what may be a directory. It drops the slash that
// completion leaves after one other than the root.
func trimDir(typed string) string {
	dir := withSlash(typed)
	if len(dir) > 1 {
		return strings.TrimSuffix(dir, "/")
	}
	return dir
}

// A selection is the files that a GLOB argument stands for. It does not depend on what
// the store holds, since a path can be missing, a file and a directory in turn.
type selection struct {
	// glob matches all of those files. No glob matches just a path and what is below
	// it, so for /a it is /a**, and includes then leaves out the likes of /ab.
	glob string
	root string // that path, or empty if glob is exact
}

func selectFiles(typed string) selection {
	path := withSlash(typed)
	switch {
	case strings.HasSuffix(path, "/"):
		return selection{glob: path + "**"}
	case path == "", strings.ContainsAny(path, "*?"):
		return selection{glob: path}
	case len(path+"/x") > limits.Path: // nothing can be below it
		return selection{glob: path}
	}
	return selection{glob: path + "**", root: path}
}

// includes reports whether a path that matches s.glob is one of the selection.
func (s selection) includes(path string) bool {
	return s.root == "" || path == s.root || strings.HasPrefix(path, s.root+"/")
}

// walk yields the selected files of a snapshot. It does not read those beside them.
func (s selection) walk(ctx context.Context, at *client.Snapshot) iter.Seq2[client.File, error] {
	if s.root == "" {
		return at.Walk(ctx, s.glob)
	}
	info, err := at.Stat(ctx, s.root)
	switch {
	case info.IsDir && len(s.root+"/**") > limits.Path:
		return at.Walk(ctx, s.root+"/?") // no longer name fits below it
	case info.IsDir:
		return at.Walk(ctx, s.root+"/**")
	case err == nil:
		return at.Walk(ctx, s.root)
	}
	return func(yield func(client.File, error) bool) {
		if !errors.Is(err, client.ErrNotFound) {
			yield(client.File{}, err)
		}
	}
}

// describePaths names one or more paths in an error message, without listing them all.
func describePaths(paths []string) string {
	if len(paths) == 1 {
		return fmt.Sprintf("%q", paths[0])
	}
	return fmt.Sprintf("%q and %d more", paths[0], len(paths)-1)
}
