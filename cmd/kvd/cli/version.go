package cli

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"kvd/internal/version"
)

const platform = runtime.GOOS + "/" + runtime.GOARCH

// versionLine is what kvd version and kvd --version print.
func versionLine() string {
	return fmt.Sprintf("kvd %s (%s, %s)", version.String(), runtime.Version(), platform)
}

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
		if *asJSON {
			return record{
				"version":  version.String(),
				"go":       runtime.Version(),
				"platform": platform,
			}.write(out)
		}
		_, err := fmt.Fprintln(out, versionLine())
		return err
	}
	return cmd
}
