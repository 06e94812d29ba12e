package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// switchWords are the values that a person may put after a switch, with a space between.
var switchWords = []string{"yes", "no", "on", "off", "true", "false", "y", "n", "1", "0"}

// refuseDetachedValue makes cmd, and every command below it, refuse a command line such
// as "del -r no /a". A switch takes its value only after =, so "no" would be a path.
// Where the word is a valid argument of another kind, it passes.
func refuseDetachedValue(cmd *cobra.Command, line []string) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			err := check(cmd, args)
			flag, word := findDetachedValue(cmd.Flags(), line)
			if flag != nil && (err != nil || slices.Contains(pathArgs(cmd, args), word)) {
				return usagef("write --%s=%s, without a space", flag.Name, word)
			}
			return err
		}
	}
	for _, child := range cmd.Commands() {
		refuseDetachedValue(child, line)
	}
}

// findDetachedValue returns the first switch of a command line that one of switchWords
// follows, and that word. The flag is nil if there is none.
func findDetachedValue(flags *pflag.FlagSet, line []string) (*pflag.Flag, string) {
	for i := 1; i < len(line) && line[i-1] != "--"; i++ {
		var flag *pflag.Flag
		switch before := line[i-1]; {
		case strings.HasPrefix(before, "--"):
			flag = flags.Lookup(before[2:])
		case strings.HasPrefix(before, "-") && len(before) == 2:
			flag = flags.ShorthandLookup(before[1:])
		}
		isSwitch := flag != nil && flag.Value.Type() == "bool"
		if isSwitch && slices.Contains(switchWords, strings.ToLower(line[i])) {
			return flag, line[i]
		}
	}
	return nil, ""
}

// pathArgs returns those of args that the command's form shows to be paths in the store.
func pathArgs(cmd *cobra.Command, args []string) []string {
	_, form, _ := strings.Cut(cmd.Use, " ")
	first, _, _ := strings.Cut(form, " ")
	switch strings.Trim(first, "[]") {
	case "PATH...":
		return args
	case "PATH", "DIR", "GLOB":
		return args[:min(1, len(args))]
	}
	return nil
}
