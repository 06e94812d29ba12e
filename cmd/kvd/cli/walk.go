package cli

import (
	"context"
	"io"
	"iter"

	"github.com/spf13/cobra"

	"kvd/client"
)

func newWalkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "walk [GLOB]",
		Short: "Print the path, cas and value of each matching file",
		Long: "Print the path, cas and value of each matching file, all as of one revision.\n\n" +
			globHelp,
		Example: `  kvd walk /config
  kvd walk --json '/services/*/addr'`,
		Args: argCount(0, 1),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.runJob(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			snapshot, err := c.Snapshot(ctx)
			if err != nil {
				return err
			}
			defer snapshot.Close()
			files := selectFiles(optionalArg(args, "/"))
			return printFiles(cmd.OutOrStdout(), files.walk(ctx, snapshot), *asJSON)
		})
	}
	return cmd
}

// printFiles prints a line for each file, as the files arrive.
func printFiles(stdout io.Writer, files iter.Seq2[client.File, error], asJSON bool) error {
	return buffered(stdout, func(out io.Writer) error {
		rows := newListing(out, isTerminal(stdout), "PATH", "CAS", "VALUE")
		for file, err := range files {
			if err != nil {
				return err
			}
			if asJSON {
				err = fileRecord(file).write(out)
			} else {
				err = rows.row(file.Path, file.CAS, file.Value)
			}
			if err != nil {
				return err
			}
		}
		return rows.flush()
	})
}
