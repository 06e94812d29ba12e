package cli

import (
	"context"

	"github.com/spf13/cobra"

	"kvd/client"
)

func newGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get PATH",
		Short: "Print a file's value",
		Long:  "Print a file's value. A pipe or a file gets the exact bytes, with no newline added.",
		Example: `  kvd get /config/db
  kvd get /images/logo > logo.png
  kvd get --json /config/db`,
		Args: argCount(1, 1),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var file client.File
		get := func(ctx context.Context, c *client.Client) (err error) {
			file, err = c.Get(ctx, withSlash(args[0]))
			return err
		}
		if err := cluster.runRequest(cmd.Context(), get); err != nil {
			return err
		}
		if *asJSON {
			return fileRecord(file).write(cmd.OutOrStdout())
		}
		return writeValue(cmd.OutOrStdout(), file.Value)
	}
	return cmd
}

// fileRecord is how --json shows a file.
func fileRecord(file client.File) record {
	return record{"path": file.Path, "cas": file.CAS}.withBytes("value", file.Value)
}
