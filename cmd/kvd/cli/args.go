package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// unlimited stands for a number of arguments that has no bound.
const unlimited = -1

// argCount accepts from least to most arguments, and answers any other number
// with the command's form. most may be unlimited.
func argCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || (most != unlimited && len(args) > most) {
			return wrongArgs(cmd)
		}
		return nil
	}
}

// wrongArgs is the usage error that shows the command's form.
func wrongArgs(cmd *cobra.Command) error {
	return usagef("usage: %s %s", cmd.Parent().CommandPath(), cmd.Use)
}

// optionalArg returns the first of args, or fallback if there is none.
func optionalArg(args []string, fallback string) string {
	if len(args) == 0 {
		return fallback
	}
	return args[0]
}

// fromVariable is the annotation of a flag that has its value from the environment.
const fromVariable = "kvd-from-variable"

// wasTyped reports whether the flag was given on the command line.
func wasTyped(cmd *cobra.Command, name string) bool {
	flag := cmd.Flags().Lookup(name)
	return flag.Changed && flag.Annotations[fromVariable] == nil
}

// flagsFromEnvironment gives each flag that the command line left out the value
// of KVD_<NAME>, unless that is empty. Such a flag then counts as Changed.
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
		_ = flags.SetAnnotation(flag.Name, fromVariable, []string{name}) // the flag exists
	})
	return failures
}

// requireDataDir checks the --data of a command that has no default for it.
func requireDataDir(dir string) error {
	if strings.TrimSpace(dir) == "" {
		return usagef("--data is needed")
	}
	return nil
}
