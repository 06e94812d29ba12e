package cli

import (
	"context"

	"github.com/spf13/cobra"

	"kvd/client"
)

// txnFiles is how many files one transaction of a bulk job changes.
const txnFiles = 1000

func newGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get PATH",
		Short: "Print a file's value",
		Long:  "Print a file's value. A pipe or a file gets the exact bytes, with no newline added.",
		Example: `  kvd get /config/db
  kvd get /images/logo > logo.png
  kvd get --json /config/db`,
		Args: arguments(1, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var file client.File
		err := cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) (err error) {
			file, err = c.Get(ctx, args[0])
			return err
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return fileRecord(file).write(cmd.OutOrStdout())
		}
		return writeValue(cmd.OutOrStdout(), file.Value)
	}
	return cmd
}

func fileRecord(file client.File) record {
	return record{"path": file.Path, "cas": file.CAS}.withBytes("value", file.Value)
}
