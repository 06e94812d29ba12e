package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"
)

func newLeaderCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "leader", Short: "Move the leadership"}
	cmd.AddCommand(newLeaderTransferCommand())
	return cmd
}

func newLeaderTransferCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "transfer [ID]",
		Short:   "Make a voter the leader; by default the one that is furthest on",
		Example: "  kvd leader transfer\n  kvd leader transfer n2",
		Args:    argCount(0, 1),
	}
	cluster := addOperatorFlags(cmd)
	cmd.ValidArgsFunction = cluster.completeMember
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		node, err := cluster.node(cmd.Context())
		if err != nil {
			return err
		}
		path := "/v1/leader?" + url.Values{"to": args}.Encode() // no query without an ID
		status, err := node.fetchStatus(cmd.Context(), http.MethodPost, path)
		if err != nil {
			return err
		}
		node.label(status).write(cmd.ErrOrStderr())
		leader := cmp.Or(status.Leader, "not known to "+status.ID+" yet")
		fmt.Fprintf(cmd.OutOrStdout(), "The leader is %s.\n", printable(leader))
		return nil
	}
	return cmd
}
