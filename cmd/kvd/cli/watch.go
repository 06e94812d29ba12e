package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/spf13/cobra"

	"kvd/client"
)

// maxFromRevision caps --from, so that it fits an int64 with room to count on.
const maxFromRevision = 1 << 62

func newWatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch GLOB",
		Short: "Print each change to matching files as it happens",
		Long: "Print each change to matching files: its revision, set or del, the path and the value.\n" +
			"Changes come in order and once each, also when a node is lost.\n" +
			"If the cluster is restored from a backup, the command fails and says so.\n\n" +
			globHelp,
		Example: `  kvd watch /config
  kvd watch --initial --json '/services/**'
  kvd watch --from 1 --count 1 /config/db`,
		Args: argCount(1, 1),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	from := cmd.Flags().Uint64("from", 0, "start at this `REVISION` instead of now")
	count := cmd.Flags().Uint("count", 0, "exit after `N` changes")
	initial := cmd.Flags().Bool("initial", false,
		"first print the files that exist, each as its last change")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *initial && cmd.Flags().Changed("from") {
			return usagef("give only one of --from and --initial")
		}
		files := selectFiles(args[0])
		show := func(event client.Event) error {
			return printEvent(cmd.OutOrStdout(), event, *asJSON)
		}
		return cluster.runJob(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			next := int64(min(*from, maxFromRevision))
			if *initial {
				var err error
				next, err = showExisting(ctx, c, files, show)
				if err != nil {
					return err
				}
			}
			err := showChanges(c.Watch(ctx, files.glob, next), files, *count, show)
			if errors.Is(err, client.ErrBadPath) {
				// The client's error would name the glob, which is not what was typed.
				return fmt.Errorf("watch %q: %w", args[0], errors.Unwrap(err))
			}
			return err
		})
	}
	return cmd
}

// showExisting shows each selected file as the event of its last write. It
// returns the revision from which a watch continues without a gap or an overlap.
func showExisting(
	ctx context.Context, c *client.Client, files selection, show func(client.Event) error,
) (int64, error) {
	snapshot, err := c.Snapshot(ctx)
	if err != nil {
		return 0, err
	}
	defer snapshot.Close()
	for file, err := range files.walk(ctx, snapshot) {
		if err != nil {
			return 0, err
		}
		event := client.Event{Rev: file.CAS, Path: file.Path, Value: file.Value}
		if err := show(event); err != nil {
			return 0, err
		}
	}
	return snapshot.Rev() + 1, nil
}

// showChanges shows count changes to the selected files, or with a count of 0 goes
// on until the watch fails.
func showChanges(
	changes iter.Seq2[client.Event, error], files selection, count uint,
	show func(client.Event) error,
) error {
	var shown uint
	for event, err := range changes {
		if err != nil {
			return err
		}
		if !files.includes(event.Path) {
			continue
		}
		if err := show(event); err != nil {
			return err
		}
		shown++
		if shown == count {
			break
		}
	}
	return nil
}

// printEvent prints one change at once, so its columns are never lined up.
func printEvent(out io.Writer, event client.Event, asJSON bool) error {
	switch {
	case asJSON && event.Deleted:
		return record{"rev": event.Rev, "op": "del", "path": event.Path}.write(out)
	case asJSON:
		set := record{"rev": event.Rev, "op": "set", "path": event.Path}
		return set.withBytes("value", event.Value).write(out)
	case event.Deleted:
		return printRow(out, event.Rev, "del", event.Path)
	}
	return printRow(out, event.Rev, "set", event.Path, event.Value)
}
