package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"kvd/client"
)

// txnFiles is how many files one transaction of a bulk job changes.
const txnFiles = 1000

func newGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get PATH",
		Short: "Print a file's value",
		Long:  "Print a file's value. A pipe or a file gets the exact bytes, with no newline added.",
		Example: `  kvd get /config/db
  kvd get /images/logo > logo.png
  kvd get --json /config/db`,
		Args: arguments(1, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var file client.File
		err := cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) (err error) {
			file, err = c.Get(ctx, args[0])
			return err
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return fileRecord(file).write(cmd.OutOrStdout())
		}
		return writeValue(cmd.OutOrStdout(), file.Value)
	}
	return cmd
}

func fileRecord(file client.File) record {
	return record{"path": file.Path, "cas": file.CAS}.withBytes("value", file.Value)
}

func newSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set PATH [VALUE]",
		Short: "Write a file and print its new cas",
		Long:  "Write a file and print its new cas. Without VALUE, or with -, the value is standard input.",
		Example: `  kvd set /config/db postgres://db1
  kvd set /images/logo < logo.png
  kvd set --cas 0 /config/owner alice   # only if it does not exist
  kvd set /config/offset -- -5`,
		Args: arguments(1, 2),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cas := cmd.Flags().Int64("cas", client.Any, "write only if the file has this `CAS`; 0 means missing, -1 any")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var value []byte
		if len(args) == 2 && args[1] != "-" {
			value = []byte(args[1])
		} else if value, err = readValue(cmd); err != nil {
			return err
		}
		return cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			newCAS, err := c.Set(ctx, args[0], *cas, value)
			if err != nil {
				return err
			}
			if *asJSON {
				return record{"path": args[0], "cas": newCAS}.write(cmd.OutOrStdout())
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), newCAS)
			return err
		})
	}
	return cmd
}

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

func describePaths(paths []string) string {
	if len(paths) == 1 {
		return fmt.Sprintf("%q", paths[0])
	}
	return fmt.Sprintf("%q and %d more", paths[0], len(paths)-1)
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
