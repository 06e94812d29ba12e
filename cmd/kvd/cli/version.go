package cli

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"kvd/internal/version"
)

func newVersionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Print this binary's version",
		Example: "  kvd version",
		Args:    argCount(0, 0),
	}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		out := cmd.OutOrStdout()
		platform := runtime.GOOS + "/" + runtime.GOARCH
		if *asJSON {
			return record{
				"version":  version.String(),
				"go":       runtime.Version(),
				"platform": platform,
			}.write(out)
		}
		_, err := fmt.Fprintf(out, "kvd %s (%s, %s)\n",
			version.String(), runtime.Version(), platform)
		return err
	}
	return cmd
}
