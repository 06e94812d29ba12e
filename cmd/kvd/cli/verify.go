package cli

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"kvd/raftfsm/datadir"
)

func newVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify FILE|DIR",
		Short: "Check a backup, or the data directory of a stopped node",
		Long: `Check all of a backup (- is standard input) or of a stopped node's directory.
It changes nothing, names each damaged file, and exits with 0 only if all is whole.
A backup is checked in a working copy, which needs as much room as the backup.`,
		Example: "  kvd verify kvd.backup\n  kvd verify /var/lib/kvd",
	}
	data := cmd.Flags().String("data", "", "the `DIR` to check, in place of the argument")
	scratch := addScratchFlag(cmd, "$TMPDIR")
	// This runs before the environment is applied, so KVD_DATA does not count.
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("data") {
			return argCount(0, 0)(cmd, args)
		}
		return argCount(1, 1)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return verifyDirectory(cmd, *data)
		}
		if info, err := os.Stat(args[0]); err == nil && info.IsDir() && args[0] != "-" {
			return verifyDirectory(cmd, args[0])
		}
		return verifyBackup(cmd, args[0], *scratch)
	}
	return cmd
}

func verifyDirectory(cmd *cobra.Command, dir string) error {
	note := showNote(cmd.ErrOrStderr(), "Reading every file")
	found, err := datadir.Verify(dir)
	note.clear()
	out := cmd.OutOrStdout()
	for _, damage := range found.Damage {
		fmt.Fprintln(out, printable(damage.Summary()))
	}
	if err != nil {
		return err
	}
	if len(found.Damage) > 0 {
		return fmt.Errorf("%s has %s; `kvd backup --data` saves what can be saved",
			dir, plural(len(found.Damage), "damaged file"))
	}
	if found.Torn {
		fmt.Fprintln(out, "The last append is unfinished, as after a crash. A start drops it.")
	}
	fmt.Fprintf(out, "%s is whole: a store at revision %d", printable(dir), found.Store.Rev)
	if applied := uint64(found.Store.Applied); found.LastIndex > applied {
		fmt.Fprintf(out, ", and then log entries %d to %d", applied+1, found.LastIndex)
	}
	fmt.Fprintln(out, ".")
	return nil
}

func verifyBackup(cmd *cobra.Command, path, scratch string) error {
	candidates := append(temporaryDirs(), filepath.Dir(path))
	return withScratch(scratch, candidates, "", func(storePath string) error {
		return readBackupFile(cmd, path, "Reading", func(backup io.Reader, bar *progress) error {
			pos, err := datadir.Unpack(backup, storePath)
			bar.clear()
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s is whole: a backup at revision %d.\n",
				printable(path), pos.Rev)
			return nil
		})
	})
}
