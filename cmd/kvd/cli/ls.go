package cli

import (
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kvd/client"
)

const (
	requestsInFlight  = 256
	completionTimeout = time.Second
	globHelp          = "In a glob, ? is one character of a name, * is any run of them, and ** also crosses slashes.\n" +
		"A directory, or a path that ends in a slash, stands for all that is below it."
)

type dirEntry struct {
	client.Info
	path string
}

// marked has a slash after a directory.
func (e dirEntry) marked(text string) string {
	if e.IsDir {
		return text + "/"
	}
	return text
}

// listDir describes the entries of dir whose names start with prefix, or dir
// itself if it is a file.
func listDir(ctx context.Context, c *client.Client, dir, prefix string) ([]dirEntry, error) {
	snapshot, err := c.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	defer snapshot.Close()
	names, err := snapshot.List(ctx, dir)
	if errors.Is(err, client.ErrNotDir) {
		info, err := snapshot.Stat(ctx, dir)
		return []dirEntry{{info, dir}}, err
	}
	if err != nil {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	entries := make([]dirEntry, len(names))
	return entries, inParallel(ctx, len(names), func(ctx context.Context, i int) (err error) {
		entries[i].path = joinPath(dir, names[i])
		entries[i].Info, err = snapshot.Stat(ctx, entries[i].path)
		return err
	})
}

func newLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [DIR]",
		Short: "List a directory",
		Long:  "List a directory. Subdirectories end in a slash.",
		Example: `  kvd ls
  kvd ls -l /config`,
		Args: arguments(0, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	long := cmd.Flags().BoolP("long", "l", false, "also print each cas and size (a directory's size is its entries)")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var entries []dirEntry
		err := cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) (err error) {
			entries, err = listDir(ctx, c, trimDir(optionalArgument(args, "/")), "")
			return err
		})
		if err != nil {
			return err
		}
		return buffered(cmd.OutOrStdout(), func(out io.Writer) (err error) {
			rows := newListing(out, *long && isTerminal(cmd.OutOrStdout()), "NAME", "CAS", "SIZE")
			for _, e := range entries {
				switch name := path.Base(e.path); {
				case *asJSON:
					err = record{"name": name, "path": e.path, "dir": e.IsDir, "cas": e.CAS, "size": e.Size}.write(out)
				case *long:
					err = rows.row(e.marked(name), e.CAS, e.Size)
				default:
					err = rows.row(e.marked(name))
				}
				if err != nil {
					return err
				}
			}
			return rows.flush()
		})
	}
	return cmd
}
