package cli

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"kvd/proto/httpapi"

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
		Example: "  kvd member list --addr db1,db2",
		Args:    argCount(0, 0),
	}
	cluster := addOperatorFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		node, err := cluster.node(cmd.Context())
		if err != nil {
			return err
		}
		status, err := node.fetchStatus(cmd.Context(), http.MethodGet, "/v1/status")
		if err != nil {
			return err
		}
		return printMembers(cmd.OutOrStdout(), status.Members, *asJSON)
	}
	return cmd
}

func printMembers(out io.Writer, members []httpapi.Member, asJSON bool) error {
	rows := newListing(out, isTerminal(out), "ID", "ROLE", "PEER", "CLIENT", "HTTP")
	for _, m := range members {
		var err error
		if asJSON {
			err = writeJSON(out, m)
		} else {
			err = rows.row(m.ID, m.Role, m.PeerAddr, orDash(m.ClientAddr), orDash(m.HTTPAddr))
		}
		if err != nil {
			return err
		}
	}
	return rows.flush()
}

func newMemberRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "remove ID",
		Aliases: []string{"rm", "del", "delete"},
		Short:   "Take a member out of the cluster for good",
		Long: "Take a member out of the cluster for good, unless that would lose the quorum.\n" +
			"If it is running, it stops. A leader hands over first.",
		Example: "  kvd member remove n3",
		Args:    argCount(1, 1),
	}
	cluster := addOperatorFlags(cmd)
	cmd.ValidArgsFunction = cluster.completeMember
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if args[0] == "" {
			return usagef("the member's ID is empty")
		}
		// Dots are escaped too, or the IDs . and .. would be read as steps of the path.
		path := "/v1/members/" + strings.ReplaceAll(url.PathEscape(args[0]), ".", "%2E")
		node, err := cluster.node(cmd.Context())
		if err != nil {
			return err
		}
		status, err := node.fetchStatus(cmd.Context(), http.MethodDelete, path)
		if err != nil {
			return err
		}
		node.label(status).write(cmd.ErrOrStderr())
		fmt.Fprintf(cmd.OutOrStdout(), "Removed %s.\n", printable(args[0]))
		return nil
	}
	return cmd
}
