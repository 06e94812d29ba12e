package cli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"kvd/internal/fsutil"
)

func newKeygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen [FILE]",
		Short: "Make a cluster key or a password",
		Long: `Make a line of 256 random bits, for --cluster-key-file or as a password. It goes to a new FILE
that only you can read, or else to standard output. A FILE that exists is left alone.`,
		Example: "  kvd keygen cluster.key",
		Args:    argCount(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var secret [32]byte
			rand.Read(secret[:])
			key := fmt.Appendf(nil, "%x\n", secret)
			path := optionalArg(args, "-")
			if path == "-" {
				_, err := cmd.OutOrStdout().Write(key)
				return err
			}
			return createSecretFile(path, key)
		},
	}
}

// createSecretFile durably creates a file that only its owner can read. If it cannot
// write all of data, it removes the file.
func createSecretFile(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and keygen never overwrites", path)
	}
	if err != nil {
		return err
	}
	_, writeErr := file.Write(data)
	syncErr := file.Sync()
	closeErr := file.Close()
	if err := errors.Join(writeErr, syncErr, closeErr); err != nil {
		removeErr := os.Remove(path)
		return errors.Join(err, removeErr)
	}
	return fsutil.SyncDir(filepath.Dir(path))
}
