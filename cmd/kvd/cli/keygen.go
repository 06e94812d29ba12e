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
		Long: "Make a line of 256 random bits, for --cluster-key-file or as a password. It goes to a new FILE\n" +
			"that only you can read, or else to standard output. A FILE that exists is left alone.",
		Example: "  kvd keygen cluster.key",
		Args:    arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var secret [32]byte
			rand.Read(secret[:])
			key := fmt.Appendf(nil, "%x\n", secret)
			if len(args) == 0 || args[0] == "-" {
				_, err := cmd.OutOrStdout().Write(key)
				return err
			}
			return createSecretFile(args[0], key)
		},
	}
}

func createSecretFile(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and keygen never overwrites", path)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return fsutil.SyncDir(filepath.Dir(path))
}
