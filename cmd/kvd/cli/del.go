package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"kvd/client"
)

// txnFiles is the most files that one transaction of a bulk job changes.
const txnFiles = 1000

func newDelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "del PATH...",
		Short: "Delete files",
		Long: "Delete files, all or none. A missing file is no error.\n" +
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
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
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
				return d.deleteTrees(ctx, c, paths)
			})
		}
		return cluster.runRequest(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return d.deleteFiles(ctx, c, paths)
		})
	}
	return cmd
}

// deletion is one run of kvd del.
type deletion struct {
	cas    int64
	asJSON bool // without it, nothing is printed
	out    io.Writer
}

// deleteFiles deletes paths in one transaction.
func (d deletion) deleteFiles(ctx context.Context, c *client.Client, paths []string) error {
	ops := make([]client.Op, len(paths))
	for i, path := range paths {
		ops[i] = client.OpDelete(path, d.cas)
	}
	rev, err := c.Txn(ctx, ops...)
	if err != nil {
		// Unwrap drops the client's "transaction:", which means nothing to this user.
		err = fmt.Errorf("delete %s: %w", describePaths(paths), errors.Unwrap(err))
		if errors.Is(err, client.ErrIsDir) {
			return fmt.Errorf("%w; add --recursive", err)
		}
		return err
	}
	if !d.asJSON {
		return nil
	}
	for _, path := range paths {
		deleted := record{"path": path, "rev": rev}
		if err := deleted.write(d.out); err != nil {
			return err
		}
	}
	return nil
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
