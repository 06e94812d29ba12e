package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"kvd/client"
)

const (
	// txnFiles is the most files that one transaction of a bulk job changes.
	txnFiles = 1000
	// exactAttempts is how often del --json starts again because a file has changed under it.
	exactAttempts = 5
)

func newDelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "del PATH...",
		Aliases: []string{"rm", "delete"},
		Short:   "Delete files",
		Long: "Delete files, all or none. A missing file is no error, and --json leaves it out.\n" +
			"With --recursive, the files below a directory go in steps of 1,000.",
		Example: `  kvd del /config/db /config/owner
  kvd del --cas 42 /config/db
  kvd del -r /images`,
		Args: argCount(1, unlimited),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cas := cmd.Flags().Int64("cas", client.Any,
		"delete only if the file has this `CAS`; -1 means any")
	recursive := cmd.Flags().BoolP("recursive", "r", false,
		"also delete directories, with all that is below them")
	cmd.ValidArgsFunction = cluster.completePath(unlimited)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := refuseStrayWord(args); err != nil {
			return err
		}
		var paths []string
		for _, arg := range args {
			paths = append(paths, withSlash(arg))
		}
		if *cas != client.Any && (*recursive || len(paths) > 1) {
			return usagef("--cas is for a single file")
		}
		isRoot := func(path string) bool { return trimDir(path) == "/" }
		if *recursive && slices.ContainsFunc(paths, isRoot) {
			return usagef("/ holds the server's own files; name the directories to delete")
		}
		d := deletion{cas: *cas, asJSON: *asJSON, out: cmd.OutOrStdout()}
		if *recursive {
			return cluster.runJob(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				if err := d.deleteTrees(ctx, c, paths); err != nil {
					return err
				}
				cluster.writeLabel(ctx, c)
				return nil
			})
		}
		return cluster.runWrite(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return d.deleteFiles(ctx, c, paths)
		})
	}
	return cmd
}

// refuseStrayWord fails if only some of args start with a slash. The others are then
// unlikely to be meant as paths: a cas, as in "del /a 5", or a part of a split word.
func refuseStrayWord(args []string) error {
	hasSlash := func(arg string) bool { return strings.HasPrefix(arg, "/") }
	if !slices.ContainsFunc(args, hasSlash) {
		return nil
	}
	for _, arg := range args {
		if !hasSlash(arg) {
			return usagef("other paths start with a slash, but %q does not; "+
				"add one, or for a cas use --cas", arg)
		}
	}
	return nil
}

// deletion is one run of kvd del.
type deletion struct {
	cas    int64
	asJSON bool // without it, nothing is printed
	out    io.Writer
}

// deleteFiles deletes paths in one transaction.
func (d deletion) deleteFiles(ctx context.Context, c *client.Client, paths []string) error {
	if !d.asJSON {
		_, err := deleteAt(ctx, c, paths, func(string) int64 { return d.cas })
		return err
	}
	deleted, rev, err := d.deleteAndTell(ctx, c, paths)
	if err != nil {
		return err
	}
	for _, path := range deleted {
		line := record{"path": path, "rev": rev}
		if err := line.write(d.out); err != nil {
			return err
		}
	}
	return nil
}

// deleteAndTell deletes paths, and returns those that were files. A transaction does not
// say which it found, so this looks first, and deletes on condition that nothing has
// changed. Files that are written without a pause would never meet that condition, and
// so the last attempt goes without it.
func (d deletion) deleteAndTell(
	ctx context.Context, c *client.Client, paths []string,
) (deleted []string, rev int64, err error) {
	paths = withoutRepeats(paths)
	for attempt := 0; ; attempt++ {
		seen, err := currentCAS(ctx, c, paths)
		if err != nil {
			return nil, 0, err
		}
		exact := d.cas == client.Any && attempt < exactAttempts
		rev, err = deleteAt(ctx, c, paths, func(path string) int64 {
			if exact {
				return seen[path]
			}
			return d.cas
		})
		if exact && errors.Is(err, client.ErrCASMismatch) {
			continue
		}
		wasMissing := func(path string) bool {
			if d.cas != client.Any {
				return d.cas == client.Missing
			}
			return seen[path] == client.Missing
		}
		return slices.DeleteFunc(paths, wasMissing), rev, err
	}
}

// withoutRepeats returns a copy of paths that has only the first mention of each.
func withoutRepeats(paths []string) []string {
	var distinct []string
	mentioned := map[string]bool{}
	for _, path := range paths {
		if !mentioned[path] {
			distinct = append(distinct, path)
		}
		mentioned[path] = true
	}
	return distinct
}

// currentCAS returns the cas of each path, which is client.Missing unless it is a file.
func currentCAS(ctx context.Context, c *client.Client, paths []string) (map[string]int64, error) {
	infos := make([]client.Info, len(paths))
	err := inParallel(ctx, len(paths), func(ctx context.Context, i int) (err error) {
		infos[i], err = c.Stat(ctx, paths[i])
		if errors.Is(err, client.ErrNotFound) {
			return nil
		}
		return err
	})
	byPath := map[string]int64{}
	for i, path := range paths {
		byPath[path] = infos[i].CAS
	}
	return byPath, err
}

// deleteAt deletes paths in one transaction, if each has the cas that casOf gives.
func deleteAt(
	ctx context.Context, c *client.Client, paths []string, casOf func(path string) int64,
) (rev int64, err error) {
	ops := make([]client.Op, len(paths))
	for i, path := range paths {
		ops[i] = client.OpDelete(path, casOf(path))
	}
	rev, err = c.Txn(ctx, ops...)
	if err == nil {
		return rev, nil
	}
	// Unwrap drops the client's "transaction:", which means nothing to this user.
	err = fmt.Errorf("delete %s: %w", describePaths(paths), errors.Unwrap(err))
	if errors.Is(err, client.ErrIsDir) {
		return 0, fmt.Errorf("%w; add --recursive", err)
	}
	return 0, err
}

// deleteTrees deletes the files at or below paths, txnFiles at a time.
func (d deletion) deleteTrees(ctx context.Context, c *client.Client, paths []string) error {
	files, err := filesAtOrBelow(ctx, c, paths)
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(files, txnFiles) {
		if err := d.deleteFiles(ctx, c, batch); err != nil {
			return err
		}
	}
	return nil
}

// filesAtOrBelow replaces each directory among paths with the files below it. A
// path that is missing counts as a file.
func filesAtOrBelow(ctx context.Context, c *client.Client, paths []string) ([]string, error) {
	var files []string
	for _, path := range paths {
		path = trimDir(path)
		info, err := c.Stat(ctx, path)
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return nil, err
		}
		if !info.IsDir {
			files = append(files, path)
			continue
		}
		for file, err := range c.Walk(ctx, joinPath(path, "**")) {
			if err != nil {
				return nil, err
			}
			files = append(files, file.Path)
		}
	}
	return files, nil
}
