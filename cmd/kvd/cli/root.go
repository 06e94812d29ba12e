// Package cli is the kvd command line. It is a part of the kvd server and no
// supported API.
//
// Each command has a newXCommand function that declares its flags and its help, and
// root.go lists them all. There are three kinds:
//
//   - serve and dev run nodes, through package server.
//   - Client commands reach a cluster's obigstore port, through a remote.
//   - Operator commands reach one node's HTTP port, which an operator finds from
//     --http or --addr, or work on the data directory of a stopped node.
//
// A command prints its results on standard output, and progress and notes on standard
// error. It does not print a failure but returns it: run prints the one line, and
// exitCode chooses the code. Text that comes from the store or from a node passes
// through printable before it can reach a terminal.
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

func newRootCommand(stdout io.Writer) *cobra.Command {
	root := &cobra.Command{
		Use:   "kvd",
		Short: "A replicated key-value and coordination server",
		Long: "kvd is a replicated key-value and coordination server, and its client.\n\n" +
			"Every flag is also an environment variable: --password-file is KVD_PASSWORD_FILE.\n" +
			"A time without a unit is in seconds, and a switch takes yes or no: --tls=no.\n\n" +
			exitCodeHelp,
		Version:       versionLine(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetOut(stdout)
	root.SetVersionTemplate("{{.Version}}\n")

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
		newVerifyCommand(),
		newRestoreCommand(),
		newCompactCommand(),
		newKeygenCommand(),
		newVersionCommand(),
	)

	// Cobra would add these only when it runs, too late for their flags to get readers.
	root.InitDefaultVersionFlag()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	addReaders(root)
	return root
}

// addGroup adds commands to root, under a heading of its help.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// run runs one command line and returns its exit code. It reports a failure as one
// line on stderr.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand(stdout)
	root.SetArgs(append([]string{}, args...)) // never nil, for which cobra would use os.Args
	root.SetIn(stdin)
	root.SetErr(stderr)
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		return flagsFromEnvironment(cmd.Flags())
	}
	started := false
	prepare(root, &started)
	refuseDetachedValue(root, args)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !started {
		// Cobra has no error type for a bad flag, argument or command name. But those
		// are all that can fail before a command starts.
		err = &exitError{code: exitUsage, err: err}
	}
	code := exitCode(err)
	exit, hasCode := errors.AsType[*exitError](err)
	silent := hasCode && exit.err == nil
	if silent || code == exitInterrupted {
		return code
	}
	message := strings.Join(strings.Fields(err.Error()), " ")
	if code == exitUsage {
		message += fmt.Sprintf(" (see '%s --help')", cmd.CommandPath())
	}
	fmt.Fprintln(stderr, "kvd:", printable(message))
	return code
}

// prepare makes cmd and every command below it set *started when it starts. It also
// makes a group such as "table" refuse a subcommand that it does not have, where
// cobra would print the help and succeed.
func prepare(cmd *cobra.Command, started *bool) {
	switch {
	case cmd.RunE != nil:
		body := cmd.RunE
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return body(cmd, args)
		}
	case cmd.HasParent() && !cmd.Runnable():
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}
