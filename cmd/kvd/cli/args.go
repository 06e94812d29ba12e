package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// arguments accepts from least to most arguments, or any more if most is
// negative, and answers a wrong number with the command's form.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || (most >= 0 && len(args) > most) {
			return usagef("usage: %s %s", cmd.Parent().CommandPath(), cmd.Use)
		}
		return nil
	}
}

func optionalArgument(args []string, fallback string) string {
	if len(args) == 0 {
		return fallback
	}
	return args[0]
}

// flagsFromEnvironment gives each flag that the command line left out the value
// of KVD_<NAME>, unless that is empty.
func flagsFromEnvironment(flags *pflag.FlagSet) error {
	var failures error
	flags.VisitAll(func(flag *pflag.Flag) {
		name := "KVD_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		value := strings.TrimSpace(os.Getenv(name))
		if flag.Changed || flag.Name == "help" || value == "" {
			return
		}
		if err := flags.Set(flag.Name, value); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", name, err))
		}
	})
	return failures
}

// addDataFlag adds the --data of a job on a directory in which no node runs. It has no default.
func addDataFlag(cmd *cobra.Command, usage string) (get func() (string, error)) {
	data := cmd.Flags().String("data", "", usage)
	return func() (string, error) {
		if strings.TrimSpace(*data) == "" {
			return "", usagef("--data is needed")
		}
		return *data, nil
	}
}
