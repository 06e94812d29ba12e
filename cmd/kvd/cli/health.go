package cli

import (
	"context"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"
)

func newHealthCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Succeed if a node can serve a linearizable read",
		Long: "Succeed if a node can serve a linearizable read. " +
			"It needs no password, and suits a container's health check.\n" +
			"Given several nodes in --addr, it asks the first that has a leader.",
		Example: "  kvd health --addr db1",
		Args:    argCount(0, 0),
	}
	cluster := addOperatorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), cluster.timeout)
		defer cancel()
		node, err := cluster.node(ctx)
		if err != nil {
			return err
		}
		reply, err := node.request(ctx, http.MethodGet, "/readyz")
		if err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), "ready")
		return reply.Body.Close()
	}
	return cmd
}
