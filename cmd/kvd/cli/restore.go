package cli

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"kvd/raftfsm/datadir"
)

func newRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore --data DIR FILE",
		Short: "Make a new cluster's first data directory from a backup",
		Long: `Fill an empty data directory from a backup; - is standard input. 'kvd serve' on that directory
starts a new cluster with the backup's revisions, which other nodes can --join.
It never overwrites data, and refuses a damaged file.`,
		Example: "  kvd restore --data restored kvd.backup\n  kvd serve --data restored",
		Args:    argCount(1, 1),
	}
	dir := cmd.Flags().String("data", "", "the new or empty `DIR` to fill")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := requireDataDir(*dir); err != nil {
			return err
		}
		in := cmd.InOrStdin()
		bar := newProgress(cmd.ErrOrStderr(), "Restoring", 0)
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			if info, err := file.Stat(); err == nil {
				bar.total = info.Size()
			}
			in = file
		}
		in = io.TeeReader(in, io.MultiWriter(contextWriter{cmd.Context()}, bar))
		pos, err := datadir.Restore(*dir, in)
		bar.clear()
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(),
			"Restored revision %d. Start one node on %s without --cluster, then --join the others to it.\n",
			pos.Rev, printable(*dir))
		return nil
	}
	return cmd
}
