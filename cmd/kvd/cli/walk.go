package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"kvd/client"
)

func newWalkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "walk [GLOB]",
		Short: "Print the path, cas and value of each matching file",
		Long:  "Print the path, cas and value of each matching file, all as of one revision.\n\n" + globHelp,
		Example: `  kvd walk /config
  kvd walk --json '/services/*/addr'`,
		Args: arguments(0, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			glob, err := expandGlob(ctx, c, optionalArgument(args, "/"))
			if err != nil {
				return err
			}
			return buffered(cmd.OutOrStdout(), func(out io.Writer) error {
				rows := newListing(out, isTerminal(cmd.OutOrStdout()), "PATH", "CAS", "VALUE")
				for file, err := range c.Walk(ctx, glob) {
					if err == nil && *asJSON {
						err = fileRecord(file).write(out)
					} else if err == nil {
						err = rows.row(file.Path, file.CAS, file.Value)
					}
					if err != nil {
						return err
					}
				}
				return rows.flush()
			})
		})
	}
	return cmd
}
