package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"kvd/client"
)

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
