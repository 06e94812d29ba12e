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
		Long: `Rewrite a stopped node's store without its free space. It needs room for a second copy,
and if it is interrupted the store stays as it was.`,
		Example: "  kvd compact --data /var/lib/kvd",
		Args:    argCount(0, 0),
	}
	dir := cmd.Flags().String("data", "", "the data `DIR` of a stopped node")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDataDir(*dir); err != nil {
			return err
		}
		note := showNote(cmd.ErrOrStderr(), "Rewriting the store")
		before, after, err := datadir.Compact(*dir)
		note.clear()
		if err != nil {
			return err
		}
		labelOfDir(*dir).write(cmd.ErrOrStderr())
		fmt.Fprintf(cmd.ErrOrStderr(), "The store file went from %s to %s.\n",
			formatBytes(before), formatBytes(after))
		return nil
	}
	return cmd
}
