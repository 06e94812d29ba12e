package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"
)

func newLeaderCommand() *cobra.Command {
	transfer := &cobra.Command{
		Use:     "transfer [ID]",
		Short:   "Make a voter the leader; by default the one that is furthest on",
		Example: "  kvd leader transfer\n  kvd leader transfer n2",
		Args:    arguments(0, 1),
	}
	node := addOperatorFlags(transfer)
	transfer.ValidArgsFunction = node.completeMember
	transfer.RunE = func(cmd *cobra.Command, args []string) error {
		status, err := node.status(cmd.Context(), http.MethodPost, "/v1/leader?"+url.Values{"to": args}.Encode())
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "The leader is %s.\n", printable(cmp.Or(status.Leader, "not known to "+status.ID+" yet")))
		return nil
	}
	cmd := &cobra.Command{Use: "leader", Short: "Move the leadership"}
	cmd.AddCommand(transfer)
	return cmd
}
