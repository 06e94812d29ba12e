package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"kvd/client"
)

func newDelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "del PATH...",
		Short: "Delete files",
		Long: "Delete files, all or none. A missing file is no error.\n" +
			"With --recursive, the files below a directory go in steps of 1,000.",
		Example: `  kvd del /config/db /config/owner
  kvd del --cas 42 /config/db
  kvd del -r /images`,
		Args: arguments(1, -1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cas := cmd.Flags().Int64("cas", client.Any, "delete only if the file has this `CAS`; -1 means any")
	recursive := cmd.Flags().BoolP("recursive", "r", false, "also delete directories, with all that is below them")
	cmd.ValidArgsFunction = cluster.completePath(-1)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		if *cas != client.Any && (*recursive || len(paths) > 1) {
			return usagef("--cas is for a single file")
		}
		if *recursive && slices.ContainsFunc(paths, func(path string) bool { return trimDir(path) == "/" }) {
			return usagef("/ holds the server's own files; name the directories to delete")
		}
		remove := func(ctx context.Context, c *client.Client, paths []string) error {
			rev, err := deleteFiles(ctx, c, paths, *cas)
			for i := 0; *asJSON && err == nil && i < len(paths); i++ {
				err = record{"path": paths[i], "rev": rev}.write(cmd.OutOrStdout())
			}
			return err
		}
		if !*recursive {
			return cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) error { return remove(ctx, c, paths) })
		}
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			files, err := filesAtOrBelow(ctx, c, paths)
			if err != nil {
				return err
			}
			for batch := range slices.Chunk(files, txnFiles) {
				if err := remove(ctx, c, batch); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return cmd
}

func deleteFiles(ctx context.Context, c *client.Client, paths []string, cas int64) (rev int64, err error) {
	ops := make([]client.Op, len(paths))
	for i, path := range paths {
		ops[i] = client.OpDelete(path, cas)
	}
	if rev, err = c.Txn(ctx, ops...); err == nil {
		return rev, nil
	}
	err = fmt.Errorf("delete %s: %w", describePaths(paths), errors.Unwrap(err))
	if errors.Is(err, client.ErrIsDir) {
		err = fmt.Errorf("%w; add --recursive", err)
	}
	return 0, err
}

func filesAtOrBelow(ctx context.Context, c *client.Client, paths []string) (files []string, _ error) {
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
