package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"kvd/raftfsm/datadir"
)

func newBackupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the whole store to a file",
		Long: `Save the whole store, with every write acknowledged before the command began.
FILE is replaced only once the backup is whole and its checksum holds; - is standard output.

With --data it reads a stopped node's directory instead, and needs no quorum. That backup
has all of the node's log: it may lack the latest writes, or hold some that were never acknowledged.`,
		Example: `  kvd backup --http db1 kvd.backup
  kvd backup --data /var/lib/kvd salvaged.backup`,
	}
	node := addOperatorFlags(cmd)
	data := cmd.Flags().String("data", "",
		"read this `DIR` of a stopped node, not a running cluster")

	// Only a --data that was typed makes the backup offline, because KVD_DATA is set
	// wherever a node runs. Cobra checks the arguments before the environment is
	// applied to the flags, so this is the place to tell the two apart.
	offline := false
	cmd.Args = cobra.MatchAll(argCount(1, 1), func(cmd *cobra.Command, _ []string) error {
		offline = cmd.Flags().Changed("data")
		if offline && cmd.Flags().Changed("http") {
			return usagef("--http asks a running node and --data reads a stopped one: " +
				"give only one of them")
		}
		return nil
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := args[0]
		if path == "-" && isTerminal(cmd.OutOrStdout()) {
			return usagef("a backup is binary; name a file, or redirect the output")
		}
		if path != "-" && datadir.IsDataDir(filepath.Dir(path)) {
			return usagef("%s is in a node's data directory: put the backup elsewhere", path)
		}
		source := "the cluster"
		bar := newProgress(cmd.ErrOrStderr(), "Saving", 0)
		bar.show("Copying the store")
		err := writeOutput(cmd, path, func(out io.Writer) error {
			if !offline {
				return node.downloadBackup(cmd.Context(), out, bar)
			}
			out = io.MultiWriter(contextWriter{cmd.Context()}, out, bar)
			pos, err := datadir.Salvage(*data, out)
			source = fmt.Sprintf("%s at revision %d", *data, pos.Rev)
			return err
		})
		bar.clear()
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Saved %s (%s).\n",
			printable(source), formatBytes(bar.bytes))
		return nil
	}
	return cmd
}

// downloadBackup copies a backup from the node to out, and verifies it as it passes.
//
// The node first copies its store, which takes as long as it takes, so the wait for
// the reply has no limit. Once the reply has begun, a silence of --timeout ends it.
func (o *operator) downloadBackup(ctx context.Context, out io.Writer, bar *progress) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// This request does have a limit, so that a frozen node is not taken for a busy one.
	if _, err := o.fetchStatus(ctx, http.MethodGet, "/v1/status"); err != nil {
		return err
	}
	reply, err := o.request(ctx, http.MethodPost, "/v1/backup")
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	bar.total = reply.ContentLength
	stalled := time.AfterFunc(o.timeout, func() {
		cancel(errors.New("the node has stopped sending"))
	})
	defer stalled.Stop()
	body := stallReader{reader: reply.Body, timer: stalled, timeout: o.timeout}
	return datadir.ReadBackup(io.Discard, io.TeeReader(body, io.MultiWriter(out, bar)))
}

// stallReader lets its timer fire if one read takes longer than timeout. The timer
// is stopped between reads, so that a slow destination is not blamed on the sender.
type stallReader struct {
	reader  io.Reader
	timer   *time.Timer
	timeout time.Duration
}

func (r stallReader) Read(data []byte) (int, error) {
	r.timer.Reset(r.timeout)
	defer r.timer.Stop()
	return r.reader.Read(data)
}

// contextWriter discards what it is given, and fails once its context has ended. In
// an io.MultiWriter it lets Ctrl-C stop a copy that takes no context.
type contextWriter struct{ ctx context.Context }

func (w contextWriter) Write(data []byte) (int, error) { return len(data), w.ctx.Err() }
