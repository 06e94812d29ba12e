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
		Long: "Fill an empty data directory from a backup; - is standard input. 'kvd serve' on that directory\n" +
			"founds a new cluster with the backup's revisions, which other nodes can --join.\n" +
			"It never overwrites data, and refuses a damaged file.",
		Example: "  kvd restore --data restored kvd.backup\n  kvd serve --data restored",
		Args:    arguments(1, 1),
	}
	data := addDataFlag(cmd, "the new or empty `DIR` to fill")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir, err := data()
		if err != nil {
			return err
		}
		in, bar := cmd.InOrStdin(), newProgress(cmd.ErrOrStderr(), "Restoring", 0)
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
		pos, err := datadir.Restore(dir, io.TeeReader(in, io.MultiWriter(interruption{cmd.Context()}, bar)))
		if bar.clear(); err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Restored revision %d. Start one node on %s without --cluster, then --join the others to it.\n",
			pos.Rev, printable(dir))
		return nil
	}
	return cmd
}
