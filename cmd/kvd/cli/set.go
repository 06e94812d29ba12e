package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"kvd/client"
)

func newSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "set PATH [VALUE]",
		Aliases: []string{"put"},
		Short:   "Write a file and print its new cas",
		Long: "Write a file and print its new cas. " +
			"Without VALUE, or with -, the value is standard input.",
		Example: `  kvd set /config/db postgres://db1
  kvd set /images/logo < logo.png
  kvd set --cas 0 /config/owner alice   # only if it does not exist
  kvd set /config/offset -- -5`,
		Args: argCount(1, 2),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cas := cmd.Flags().Int64("cas", client.Any,
		"write only if the file has this `CAS`; 0 means missing, -1 any")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := withSlash(args[0])
		value, err := valueOfArg(cmd, optionalArg(args[1:], "-"))
		if err != nil {
			return err
		}
		return cluster.runWrite(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			newCAS, err := c.Set(ctx, path, *cas, value)
			if err != nil {
				return err
			}
			if *asJSON {
				return record{"path": path, "cas": newCAS}.write(cmd.OutOrStdout())
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), newCAS)
			return err
		})
	}
	return cmd
}

// valueOfArg returns arg itself, or standard input if arg is "-".
func valueOfArg(cmd *cobra.Command, arg string) ([]byte, error) {
	if arg == "-" {
		return readValue(cmd)
	}
	return []byte(arg), nil
}
