// Package cli is the kvd command: the server, the client commands and the
// operator commands.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// Main runs one command line and returns its exit code. SIGINT and SIGTERM end
// the command's context; a second signal ends the process.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	return run(ctx, args, os.Stdin, os.Stdout, os.Stderr)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "kvd",
		Short: "A replicated key-value and coordination server",
		Long: "kvd is a replicated key-value and coordination server, and its client.\n\n" +
			"Every flag is also an environment variable: --password-file is KVD_PASSWORD_FILE.\n\n" + exitCodeHelp,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addGroup(root, "Run a server:",
		newServeCommand(),
		newDevCommand(),
	)

	addGroup(root, "Use the store:",
		newGetCommand(),
		newSetCommand(),
		newDelCommand(),
		newLsCommand(),
		newWalkCommand(),
		newWatchCommand(),
		newLockCommand(),
		newTableCommand(),
		newShellCommand(),
		newDumpCommand(),
		newLoadCommand(),
		newImportCommand(),
	)

	addGroup(root, "Operate a cluster:",
		newStatusCommand(),
		newHealthCommand(),
		newMemberCommand(),
		newLeaderCommand(),
		newBackupCommand(),
		newRestoreCommand(),
		newCompactCommand(),
		newKeygenCommand(),
		newVersionCommand(),
	)
	return root
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// run reports a failure as one line on stderr. Whatever fails before a
// command's RunE starts is a usage error.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error { return flagsFromEnvironment(cmd.Flags()) }
	started := false
	prepare(root, &started)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !started {
		err = &exitError{exitUsage, err}
	}
	code := exitCode(err)
	var exit *exitError
	if code == exitInterrupted || (errors.As(err, &exit) && exit.err == nil) {
		return code
	}
	message := strings.Join(strings.Fields(err.Error()), " ")
	if code == exitUsage {
		message += fmt.Sprintf(" (see '%s --help')", cmd.CommandPath())
	}
	fmt.Fprintln(stderr, "kvd:", printable(message))
	return code
}

// prepare makes every command record that it started, and makes a group of
// commands refuse a subcommand that it does not have.
func prepare(cmd *cobra.Command, started *bool) {
	if body := cmd.RunE; body != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return body(cmd, args)
		}
	} else if cmd.HasParent() && !cmd.Runnable() {
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}
