package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"
)

func newMemberCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "member",
		Short: "List or remove members",
		Long:  "List or remove members. To add one, start it with 'kvd serve --join'.",
	}
	cmd.AddCommand(newMemberListCommand(), newMemberRemoveCommand())
	return cmd
}

func newMemberListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the members with their roles and addresses",
		Example: "  kvd member list --http db1",
		Args:    arguments(0, 0),
	}
	node, asJSON := addOperatorFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := node.status(cmd.Context(), http.MethodGet, "/v1/status")
		out := cmd.OutOrStdout()
		table := newListing(out, isTerminal(out), "ID", "ROLE", "PEER", "CLIENT", "HTTP")
		for _, m := range status.Members {
			if *asJSON {
				err = cmp.Or(err, writeJSON(out, m))
			} else {
				err = cmp.Or(err, table.row(m.ID, m.Role, m.PeerAddr, cmp.Or(m.ClientAddr, "-"), cmp.Or(m.HTTPAddr, "-")))
			}
		}
		return cmp.Or(err, table.flush())
	}
	return cmd
}

func newMemberRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove ID",
		Short: "Take a member out of the cluster for good",
		Long: "Take a member out of the cluster for good, unless that would lose the quorum.\n" +
			"If it is running, it stops. A leader hands over first.",
		Example: "  kvd member remove n3",
		Args:    arguments(1, 1),
	}
	node := addOperatorFlags(cmd)
	cmd.ValidArgsFunction = node.completeMember
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if args[0] == "" {
			return usagef("the member's ID is empty")
		}
		// Dots are escaped too, or the IDs . and .. would be read as steps of the path.
		path := "/v1/members/" + strings.ReplaceAll(url.PathEscape(args[0]), ".", "%2E")
		if _, err := node.status(cmd.Context(), http.MethodDelete, path); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Removed %s.\n", printable(args[0]))
		return nil
	}
	return cmd
}
