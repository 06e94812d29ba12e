package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"time"

	"github.com/spf13/cobra"

	"kvd/client"
)

// The codes that shells use for a command that they cannot run.
const (
	exitCannotRun = 126
	exitNoCommand = 127
)

type lockOptions struct {
	noWait    bool
	wait      time.Duration
	killAfter time.Duration
}

func newLockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lock PATH -- COMMAND [ARG...]",
		Short: "Run a command while holding a lock",
		Long: `Wait for the lock at PATH, run COMMAND, release the lock and exit with COMMAND's code.

COMMAND gets the path in KVD_LOCK_PATH, and in KVD_LOCK_TOKEN a fencing token that is
greater than any earlier holder's. If the lock is lost, COMMAND and its children get
SIGTERM, then SIGKILL, and the exit code is 8.`,
		Example: `  kvd lock /locks/migrate -- ./migrate.sh
  kvd lock --no-wait /locks/nightly -- sh -c 'echo "token $KVD_LOCK_TOKEN"'`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 {
				args = nil
			}
			return arguments(2, -1)(cmd, args)
		},
	}
	cluster := addRemoteFlags(cmd)
	var options lockOptions
	cmd.Flags().BoolVarP(&options.noWait, "no-wait", "n", false, "exit with 4 if the lock is held")
	cmd.Flags().DurationVar(&options.wait, "wait", 0, "exit with 4 if the lock is still held after this long (default: wait for ever)")
	// A client gives its session up 500 ms before the cluster does.
	cmd.Flags().DurationVar(&options.killAfter, "kill-after", 400*time.Millisecond, "time from SIGTERM to SIGKILL; with more, COMMAND may overlap the next holder")
	cmd.MarkFlagsMutuallyExclusive("no-wait", "wait")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if options.wait < 0 || options.killAfter < 0 {
			return usagef("--wait and --kill-after cannot be negative")
		}
		options.noWait = options.noWait || (cmd.Flags().Changed("wait") && options.wait == 0)
		if _, err := exec.LookPath(args[1]); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return &exitError{exitNoCommand, err}
		}
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			session, err := c.NewSession(ctx)
			if err != nil {
				return err
			}
			defer func() {
				ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
				defer cancel()
				_ = session.Close(ctx) // failing that, it expires
			}()
			lock, err := options.acquire(cmd, session, args[0])
			if err != nil {
				return err
			}
			child := exec.Command(args[1], args[2:]...)
			child.Stdin, child.Stdout, child.Stderr = cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr()
			child.Env = append(os.Environ(), "KVD_LOCK_PATH="+args[0], fmt.Sprint("KVD_LOCK_TOKEN=", lock.Token()))
			code, err := supervise(ctx, child, lock.Done(), options.killAfter)
			switch {
			case err != nil:
				return err
			case lock.Err() != nil:
				return &exitError{exitLockLost, fmt.Errorf("lost the lock %s while %s ran: %w", args[0], args[1], lock.Err())}
			case code != 0:
				return &exitError{code: code}
			}
			return nil
		})
	}
	return cmd
}

func (o lockOptions) acquire(cmd *cobra.Command, session *client.Session, path string) (*client.Lock, error) {
	ctx := cmd.Context()
	lock, err := session.TryLock(ctx, path)
	if !errors.Is(err, client.ErrCASMismatch) {
		return lock, err
	}
	busy := &exitError{exitConflict, fmt.Errorf("the lock %s is held", path)}
	if o.noWait {
		return nil, busy
	}
	if isTerminal(cmd.ErrOrStderr()) {
		fmt.Fprintf(cmd.ErrOrStderr(), "Waiting for %s.\n", path)
	}
	if o.wait > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, o.wait)
		defer cancel()
	}
	lock, err = session.Lock(ctx, path)
	if errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, client.ErrUnavailable) {
		return nil, busy
	}
	return lock, err
}
