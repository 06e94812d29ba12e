package cli

import (
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"kvd/raftfsm/datadir"
	"kvd/store"
)

func newRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore --data DIR FILE",
		Short: "Make a new cluster's first data directory from a backup",
		Long: `Fill an empty data directory from a backup; - is standard input. 'kvd serve' on it
starts a new cluster with the backup's revisions, which other nodes can --join.
It never overwrites data, and refuses a damaged file. If it is cut short, run it again.

Revisions after the backup's are given out a second time, unless --bump-revision skips them.
That keeps fencing tokens from repeating, and drops the history.`,
		Example: `  kvd restore --data restored kvd.backup
  kvd restore --data restored --bump-revision 1000000000 kvd.backup
  kvd serve --data restored`,
		Args: argCount(1, 1),
	}
	dir := cmd.Flags().String("data", "", "the new or empty `DIR` to fill")
	// As text, it can be refused with its own range, which no type of flag has.
	bumpText := cmd.Flags().String("bump-revision", "0",
		"start `N` revisions after the backup's: more than the old cluster can have used since")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := requireDataDir(*dir); err != nil {
			return err
		}
		bump, err := strconv.ParseInt(*bumpText, 10, 64)
		if err != nil || bump < 0 || store.Revision(bump) > store.MaxBumpedRevision {
			return usagef("--bump-revision must be a whole number from 0 to %d, not %q",
				store.MaxBumpedRevision, *bumpText)
		}
		return readBackupFile(cmd, args[0], "Restoring", func(in io.Reader, bar *progress) error {
			pos, err := datadir.RestoreBumped(*dir, in, store.Revision(bump))
			bar.clear()
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "Restored revision %d. Start one node on %s "+
				"without --cluster, then --join the others to it.\n", pos.Rev, printable(*dir))
			labelOfDir(*dir).write(cmd.ErrOrStderr())
			return nil
		})
	}
	return cmd
}

// readBackupFile calls read with the content of a FILE argument, and with a
// progress line that follows the reading. Ctrl-C makes the reading fail.
func readBackupFile(
	cmd *cobra.Command, path, label string, read func(io.Reader, *progress) error,
) error {
	in := cmd.InOrStdin()
	bar := newProgress(cmd.ErrOrStderr(), label, 0)
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil {
			bar.total = info.Size()
		}
		in = file
	}
	return read(io.TeeReader(in, io.MultiWriter(contextWriter{cmd.Context()}, bar)), bar)
}
