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

const (
	// defaultKillAfter ends the command before anyone else can get the lock: a client
	// gives its session up 500 ms before the cluster does.
	defaultKillAfter = 400 * time.Millisecond
	// releaseTimeout bounds the release of the lock. If that fails, the session expires.
	releaseTimeout = 2 * time.Second
)

// lockOptions are the flags of kvd lock.
type lockOptions struct {
	noWait    bool
	wait      time.Duration // 0 waits for ever, unless noWait is set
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
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return wrongArgs(cmd)
			}
			return nil
		},
	}
	cluster := addRemoteFlags(cmd)
	var options lockOptions
	cmd.Flags().BoolVarP(&options.noWait, "no-wait", "n", false, "exit with 4 if the lock is held")
	cmd.Flags().DurationVar(&options.wait, "wait", 0,
		"exit with 4 if the lock is still held after this long (default: wait for ever)")
	cmd.Flags().DurationVar(&options.killAfter, "kill-after", defaultKillAfter,
		"time from SIGTERM to SIGKILL; with more, COMMAND may overlap the next holder")
	cmd.ValidArgsFunction = cluster.completePath(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path, command := withSlash(args[0]), args[1:]
		if options.noWait && cmd.Flags().Changed("wait") {
			return usagef("give only one of --wait and --no-wait")
		}
		if options.wait < 0 || options.killAfter < 0 {
			return usagef("--wait and --kill-after cannot be negative")
		}
		if cmd.Flags().Changed("wait") && options.wait == 0 {
			options.noWait = true
		}
		// A mistyped command is reported before the wait for the lock, not after it.
		_, err := exec.LookPath(command[0])
		if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return &exitError{code: exitNoCommand, err: err}
		}
		return cluster.runJob(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			session, err := c.NewSession(ctx)
			if err != nil {
				return err
			}
			defer closeSession(ctx, session)
			return options.runLocked(cmd, session, path, command)
		})
	}
	return cmd
}

// closeSession frees the session's lock, also when ctx has ended with Ctrl-C.
func closeSession(ctx context.Context, session *client.Session) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTimeout)
	defer cancel()
	_ = session.Close(ctx) // if this fails, the session expires
}

// runLocked takes the lock and runs command. A lost lock is reported even if the
// command succeeded, since it may have overlapped the next holder.
func (o lockOptions) runLocked(
	cmd *cobra.Command, session *client.Session, path string, command []string,
) error {
	lock, err := o.acquire(cmd, session, path)
	if err != nil {
		return err
	}
	child := exec.Command(command[0], command[1:]...)
	child.Stdin = cmd.InOrStdin()
	child.Stdout = cmd.OutOrStdout()
	child.Stderr = cmd.ErrOrStderr()
	child.Env = append(os.Environ(),
		"KVD_LOCK_PATH="+path, fmt.Sprint("KVD_LOCK_TOKEN=", lock.Token()))
	code, err := supervise(cmd.Context(), child, lock.Done(), o.killAfter)
	if err != nil {
		return err
	}
	if err := lock.Err(); err != nil {
		err = fmt.Errorf("lost the lock %s while %s ran: %w", path, command[0], err)
		return &exitError{code: exitLockLost, err: err}
	}
	if code != 0 {
		return &exitError{code: code}
	}
	return nil
}

// acquire takes the lock, waiting as the flags allow. It tries without waiting first,
// so that it can tell a person when a wait begins.
func (o lockOptions) acquire(
	cmd *cobra.Command, session *client.Session, path string,
) (*client.Lock, error) {
	ctx := cmd.Context()
	lock, err := session.TryLock(ctx, path)
	if !errors.Is(err, client.ErrCASMismatch) {
		return lock, err
	}
	busy := &exitError{code: exitConflict, err: fmt.Errorf("the lock %s is held", path)}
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
	// If --wait ran out while no node was reachable, the lock may well be free.
	if errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, client.ErrUnavailable) {
		return nil, busy
	}
	return lock, err
}
