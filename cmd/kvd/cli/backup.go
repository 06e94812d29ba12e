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
		Long: "Save the whole store, with every write acknowledged before the command began.\n" +
			"FILE is replaced only once the backup is whole and its checksum holds; - is standard output.\n\n" +
			"With --data it reads a stopped node's directory instead, and needs no quorum. That backup\n" +
			"has all of the node's log: it may lack the latest writes, or hold some that were never acknowledged.",
		Example: "  kvd backup --http db1 kvd.backup\n  kvd backup --data /var/lib/kvd salvaged.backup",
		Args:    arguments(1, 1),
	}
	node := addOperatorFlags(cmd)
	data := cmd.Flags().String("data", "", "read this `DIR` of a stopped node, not a running cluster")
	// Only a --data that was typed chooses the offline way: KVD_DATA is set wherever a node runs.
	offline := false
	cmd.Args = cobra.MatchAll(cmd.Args, func(cmd *cobra.Command, _ []string) error {
		if offline = cmd.Flags().Changed("data"); offline && cmd.Flags().Changed("http") {
			return usagef("--http asks a running node and --data reads a stopped one: give only one of them")
		}
		return nil
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if args[0] == "-" && isTerminal(cmd.OutOrStdout()) {
			return usagef("a backup is binary; name a file, or redirect the output")
		}
		if args[0] != "-" && datadir.Holds(filepath.Dir(args[0])) {
			return usagef("%s is in a node's data directory: put the backup elsewhere", args[0])
		}
		bar, source := newProgress(cmd.ErrOrStderr(), "Saving", 0), "the cluster"
		bar.say("Copying the store")
		err := writeOutput(cmd, args[0], func(out io.Writer) error {
			if !offline {
				return node.download(cmd.Context(), io.MultiWriter(out, bar), &bar.total)
			}
			pos, err := datadir.Salvage(*data, io.MultiWriter(interruption{cmd.Context()}, out, bar))
			source = fmt.Sprintf("%s at revision %d", *data, pos.Rev)
			return err
		})
		if bar.clear(); err == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "Saved %s (%s).\n", printable(source), formatBytes(bar.bytes))
		}
		return err
	}
	return cmd
}

// download verifies the backup as it passes. Once it has begun, a silence of --timeout ends it.
func (o *operator) download(ctx context.Context, out io.Writer, size *int64) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// A node that is frozen must not be taken for one that is copying a large store.
	if _, err := o.status(ctx, http.MethodGet, "/v1/status"); err != nil {
		return err
	}
	reply, err := o.request(ctx, http.MethodPost, "/v1/backup")
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	*size = reply.ContentLength
	stalled := time.AfterFunc(o.timeout, func() { cancel(errors.New("the node has stopped sending")) })
	defer stalled.Stop()
	return datadir.ReadBackup(io.Discard, io.TeeReader(watchedReader{reply.Body, stalled, o.timeout}, out))
}

// watchedReader lets its timer run only while a read waits.
type watchedReader struct {
	io.Reader
	timer    *time.Timer
	patience time.Duration
}

func (r watchedReader) Read(data []byte) (int, error) {
	r.timer.Reset(r.patience)
	defer r.timer.Stop()
	return r.Reader.Read(data)
}

// interruption is a writer that fails once its context has ended, to stop a copy.
type interruption struct{ ctx context.Context }

func (i interruption) Write(data []byte) (int, error) { return len(data), i.ctx.Err() }
