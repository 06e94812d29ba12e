package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"kvd/raftfsm/datadir"
)

func newCompactCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compact --data DIR",
		Short: "Give a stopped node's free space back to the file system",
		Long: "Rewrite a stopped node's store without its free space. It needs room for a second copy,\n" +
			"and if it is interrupted the store stays as it was.",
		Example: "  kvd compact --data /var/lib/kvd",
		Args:    arguments(0, 0),
	}
	data := addDataFlag(cmd, "the data `DIR` of a stopped node")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		dir, err := data()
		if err != nil {
			return err
		}
		note := newProgress(cmd.ErrOrStderr(), "", 0)
		note.say("Rewriting the store")
		before, after, err := datadir.Compact(dir)
		if note.clear(); err == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "The store file went from %s to %s.\n", formatBytes(before), formatBytes(after))
		}
		return err
	}
	return cmd
}
