package cli

import (
	"context"
	"errors"
	"io"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"kvd/client"
)

func newLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls [DIR]",
		Aliases: []string{"list"},
		Short:   "List a directory",
		Long:    "List a directory. Subdirectories end in a slash.",
		Example: `  kvd ls
  kvd ls -l /config`,
		Args: argCount(0, 1),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	long := cmd.Flags().BoolP("long", "l", false,
		"also print each cas and size (a directory's size is its entries)")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir := trimDir(optionalArg(args, "/"))
		var entries []dirEntry
		list := func(ctx context.Context, c *client.Client) (err error) {
			entries, err = listDir(ctx, c, dir, "")
			return err
		}
		if err := cluster.runJob(cmd.Context(), list); err != nil {
			return err
		}
		return buffered(cmd.OutOrStdout(), func(out io.Writer) (err error) {
			rows := newListing(out, *long && isTerminal(cmd.OutOrStdout()), "NAME", "CAS", "SIZE")
			for _, e := range entries {
				name := path.Base(e.path) + e.suffix()
				switch {
				case *asJSON:
					err = e.record().write(out)
				case *long:
					err = rows.row(name, e.CAS, e.Size)
				default:
					err = rows.row(name)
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

// dirEntry is a file or a directory, with its full path.
type dirEntry struct {
	client.Info
	path string
}

// suffix is what follows the entry's name when it is shown: a slash for a directory.
func (e dirEntry) suffix() string {
	if e.IsDir {
		return "/"
	}
	return ""
}

// record is how --json shows the entry.
func (e dirEntry) record() record {
	return record{
		"name": path.Base(e.path),
		"path": e.path,
		"dir":  e.IsDir,
		"cas":  e.CAS,
		"size": e.Size,
	}
}

// listDir describes the entries of dir whose names start with prefix, all as of one
// revision. If dir is a file, it describes that.
func listDir(ctx context.Context, c *client.Client, dir, prefix string) ([]dirEntry, error) {
	snapshot, err := c.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	defer snapshot.Close()
	names, err := snapshot.List(ctx, dir)
	if errors.Is(err, client.ErrNotDir) {
		info, err := snapshot.Stat(ctx, dir)
		return []dirEntry{{Info: info, path: dir}}, err
	}
	if err != nil {
		return nil, err
	}
	var entries []dirEntry
	for _, name := range names {
		if strings.HasPrefix(name, prefix) {
			entries = append(entries, dirEntry{path: joinPath(dir, name)})
		}
	}
	err = inParallel(ctx, len(entries), func(ctx context.Context, i int) (err error) {
		entries[i].Info, err = snapshot.Stat(ctx, entries[i].path)
		return err
	})
	return entries, err
}
