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
			"It needs no password, and suits a container's health check.",
		Example: "  kvd health --http db1",
		Args:    argCount(0, 0),
	}
	node := addOperatorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), node.timeout)
		defer cancel()
		reply, err := node.request(ctx, http.MethodGet, "/readyz")
		if err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), "ready")
		return reply.Body.Close()
	}
	return cmd
}
