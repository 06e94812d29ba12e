package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"kvd/client"
)

const (
	requestsInFlight  = 256
	completionTimeout = time.Second
	globHelp          = "In a glob, ? is one character of a name, * is any run of them, and ** also crosses slashes.\n" +
		"A directory, or a path that ends in a slash, stands for all that is below it."
)

func joinPath(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

// trimDir drops the slash that completion leaves after a directory.
func trimDir(dir string) string {
	if len(dir) > 1 {
		return strings.TrimSuffix(dir, "/")
	}
	return dir
}

func optionalArgument(args []string, fallback string) string {
	if len(args) == 0 {
		return fallback
	}
	return args[0]
}

// buffered runs a job that prints much, and reports a failure to write.
func buffered(out io.Writer, job func(io.Writer) error) error {
	buffer := bufio.NewWriter(out)
	err := job(buffer)
	return cmp.Or(err, buffer.Flush())
}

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

// inParallel pipelines count requests, and stops at the first failure.
func inParallel(ctx context.Context, count int, request func(ctx context.Context, i int) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(requestsInFlight)
	for i := 0; i < count && groupCtx.Err() == nil; i++ {
		group.Go(func() error { return request(groupCtx, i) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// completePath completes the first count arguments, or all if count is negative.
func (r *remote) completePath(count int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		var paths []string
		directive := cobra.ShellCompDirectiveNoFileComp
		if len(args) == count || flagsFromEnvironment(cmd.Flags()) != nil {
			return nil, directive
		}
		r.timeout = completionTimeout
		dir, prefix := path.Split(cmp.Or(typed, "/"))
		// A completion has no way to show an error.
		_ = r.ask(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			entries, err := listDir(ctx, c, trimDir(dir), prefix)
			for i := 0; err == nil && i < len(entries); i++ {
				if paths = append(paths, entries[i].marked(entries[i].path)); entries[i].IsDir {
					directive |= cobra.ShellCompDirectiveNoSpace
				}
			}
			return err
		})
		return paths, directive
	}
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

func newWalkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "walk [GLOB]",
		Short: "Print the path, cas and value of each matching file",
		Long:  "Print the path, cas and value of each matching file, all as of one revision.\n\n" + globHelp,
		Example: `  kvd walk /config
  kvd walk --json '/services/*/addr'`,
		Args: arguments(0, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			glob, err := expandGlob(ctx, c, optionalArgument(args, "/"))
			if err != nil {
				return err
			}
			return buffered(cmd.OutOrStdout(), func(out io.Writer) error {
				rows := newListing(out, isTerminal(cmd.OutOrStdout()), "PATH", "CAS", "VALUE")
				for file, err := range c.Walk(ctx, glob) {
					if err == nil && *asJSON {
						err = fileRecord(file).write(out)
					} else if err == nil {
						err = rows.row(file.Path, file.CAS, file.Value)
					}
					if err != nil {
						return err
					}
				}
				return rows.flush()
			})
		})
	}
	return cmd
}

func newWatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch GLOB",
		Short: "Print each change to matching files as it happens",
		Long: "Print each change to matching files: its revision, set or del, the path and the value.\n" +
			"Changes come in order and once each, also when a node is lost.\n\n" + globHelp,
		Example: `  kvd watch /config/
  kvd watch --initial --json '/services/**'
  kvd watch --from 1 --count 1 /config/db`,
		Args: arguments(1, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	from := cmd.Flags().Uint64("from", 0, "start at this `REVISION` instead of now")
	count := cmd.Flags().Uint("count", 0, "exit after `N` changes")
	initial := cmd.Flags().Bool("initial", false, "first print the files that exist, each as its last change")
	cmd.MarkFlagsMutuallyExclusive("from", "initial")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		show := func(event client.Event) error { return printEvent(cmd.OutOrStdout(), event, *asJSON) }
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			next := int64(min(*from, 1<<62))
			glob, err := expandGlob(ctx, c, args[0])
			if err == nil && *initial {
				next, err = showExisting(ctx, c, glob, show)
			}
			if err != nil {
				return err
			}
			seen := uint(0)
			for event, err := range c.Watch(ctx, glob, next) {
				if err == nil {
					err = show(event)
				}
				if seen++; err != nil || seen == *count {
					return err
				}
			}
			return nil
		})
	}
	return cmd
}

// showExisting returns the revision at which changes to what it showed begin.
func showExisting(ctx context.Context, c *client.Client, glob string, show func(client.Event) error) (int64, error) {
	snapshot, err := c.Snapshot(ctx)
	if err != nil {
		return 0, err
	}
	defer snapshot.Close()
	for file, err := range snapshot.Walk(ctx, glob) {
		if err == nil {
			err = show(client.Event{Rev: file.CAS, Path: file.Path, Value: file.Value})
		}
		if err != nil {
			return 0, err
		}
	}
	return snapshot.Rev() + 1, nil
}

func printEvent(out io.Writer, event client.Event, asJSON bool) error {
	switch {
	case asJSON && event.Deleted:
		return record{"rev": event.Rev, "op": "del", "path": event.Path}.write(out)
	case asJSON:
		return record{"rev": event.Rev, "op": "set", "path": event.Path}.withBytes("value", event.Value).write(out)
	case event.Deleted:
		return newListing(out, false).row(event.Rev, "del", event.Path)
	}
	return newListing(out, false).row(event.Rev, "set", event.Path, event.Value)
}
