package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
)

// addScratchFlag adds the flag that says where a command keeps its working copy of a store.
func addScratchFlag(cmd *cobra.Command, byDefault string) *string {
	return cmd.Flags().String("scratch", "",
		"keep the working copy of the store in this `DIR` (default: "+byDefault+")")
}

// temporaryDirs are the usual places for a working copy. An image that holds
// only the binary has just the last.
func temporaryDirs() []string { return []string{os.TempDir(), "/var/tmp", "/dev/shm"} }

// withScratch calls job with the path for a store file in a new, private
// directory, which it removes afterwards. The directory is made in chosen, or
// without that in the first of candidates that allows it. It is never made
// inside avoid, unless that is empty.
func withScratch(chosen string, candidates []string, avoid string, job func(string) error) error {
	if chosen != "" {
		candidates = []string{chosen}
	}
	var firstErr error
	for _, parent := range candidates {
		if avoid != "" && isInside(parent, avoid) {
			firstErr = cmp.Or(firstErr, fmt.Errorf("%s is in the data directory", parent))
			continue
		}
		dir, err := os.MkdirTemp(parent, ".kvd-scratch-")
		if err != nil {
			firstErr = cmp.Or(firstErr, err)
			continue
		}
		defer os.RemoveAll(dir)
		err = job(filepath.Join(dir, "store.db"))
		if errors.Is(err, syscall.ENOSPC) {
			return fmt.Errorf("%w; give --scratch a directory with more room than %s", err, parent)
		}
		return err
	}
	return fmt.Errorf("no place for a working copy of the store (see --scratch): %w", firstErr)
}

// isInside reports whether path, which need not exist, is dir or below it.
func isInside(path, dir string) bool {
	dirInfo, err := os.Stat(dir)
	if err != nil {
		return false
	}
	path, err = filepath.Abs(path)
	if err != nil {
		return false
	}
	for {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, dirInfo) {
			return true
		}
		if path == filepath.Dir(path) {
			return false
		}
		path = filepath.Dir(path)
	}
}
