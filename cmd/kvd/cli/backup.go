package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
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
Nothing is written to FILE until the whole store has been verified in a working copy, which
needs as much room as the backup; - is standard output.

With --data it reads a stopped node's directory instead, changes nothing there, and needs no
quorum. That backup has all of the node's log: it may lack the latest writes, or hold some that
were never acknowledged. From a damaged directory it saves what it can, and says what it dropped.`,
		Example: `  kvd backup --addr db1,db2 kvd.backup
  kvd backup --data /var/lib/kvd salvaged.backup`,
		Args: argCount(1, 1),
	}
	cluster := addOperatorFlags(cmd)
	data := cmd.Flags().String("data", "",
		"read this `DIR` of a stopped node, not a running cluster")
	scratch := addScratchFlag(cmd, "that of FILE, or else $TMPDIR")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// Only a --data that was typed makes the backup offline, because KVD_DATA is set
		// wherever a node runs.
		offline := wasTyped(cmd, "data")
		if offline && (wasTyped(cmd, "addr") || wasTyped(cmd, "http")) {
			return usagef("--addr and --http ask a running node, and --data reads a stopped one: " +
				"give only one of them")
		}
		path := args[0]
		if path == "-" && isTerminal(cmd.OutOrStdout()) {
			return usagef("a backup is binary; name a file, or redirect the output")
		}
		job := &backupJob{cmd: cmd, path: path, scratch: *scratch, source: "the cluster"}
		job.bar = newProgress(cmd.ErrOrStderr(), "Receiving", 0)
		if offline {
			job.dataDir = *data
			return job.run(job.salvage)
		}
		return job.run(func(storePath string) error {
			node, err := cluster.node(cmd.Context())
			if err != nil {
				return err
			}
			job.label, err = node.downloadStore(cmd.Context(), storePath, job.bar)
			return err
		})
	}
	return cmd
}

// A backupJob is one run of kvd backup.
type backupJob struct {
	cmd     *cobra.Command
	path    string // the FILE argument
	scratch string // the flag
	dataDir string // empty unless the backup is offline
	bar     *progress

	label  clusterLabel
	source string // for the last line, as is lossy
	lossy  bool
}

// run has fetch make a verified store file, and only then writes the backup of that.
func (j *backupJob) run(fetch func(storePath string) error) error {
	if j.path != "-" && (datadir.IsDataDir(filepath.Dir(j.path)) || isInside(j.path, j.dataDir)) {
		return usagef("%s is in a node's data directory: put the backup elsewhere", j.path)
	}
	places, err := j.scratchPlaces()
	if err != nil {
		return err
	}
	// The file outlives its directory, so that a closed pipe cannot leave a copy behind.
	var storeFile *os.File
	j.bar.show("Checking the store")
	err = withScratch(j.scratch, places, j.dataDir, func(storePath string) error {
		err := fetch(storePath)
		if err != nil {
			return err
		}
		storeFile, err = os.Open(storePath)
		return err
	})
	j.bar.clear()
	if err != nil {
		return err
	}
	defer storeFile.Close()
	return j.save(storeFile)
}

// scratchPlaces prefers the backup's own disk, which was chosen to hold that much.
func (j *backupJob) scratchPlaces() ([]string, error) {
	info, err := os.Lstat(j.path)
	if j.path == "-" || (err == nil && !info.Mode().IsRegular()) {
		return temporaryDirs(), nil
	}
	dir := filepath.Dir(j.path)
	_, err = os.Stat(dir)
	return []string{dir}, err
}

func (j *backupJob) save(storeFile *os.File) error {
	info, err := storeFile.Stat()
	if err != nil {
		return err
	}
	size := datadir.BackupSize(info.Size())
	bar := newProgress(j.cmd.ErrOrStderr(), "Saving", size)
	err = writeOutput(j.cmd, j.path, func(out io.Writer) error {
		out = io.MultiWriter(contextWriter{j.cmd.Context()}, out, bar)
		return datadir.WriteBackup(out, storeFile, info.Size())
	})
	bar.clear()
	if err != nil {
		return err
	}
	j.label.write(j.cmd.ErrOrStderr())
	caveat := ""
	if j.lossy {
		caveat = ", WITHOUT what is listed above as dropped"
	}
	fmt.Fprintf(j.cmd.ErrOrStderr(), "Saved %s (%s)%s.\n",
		printable(j.source), formatBytes(size), caveat)
	return nil
}

// salvage makes a store file from the data directory, and reports the damage that it met.
func (j *backupJob) salvage(storePath string) error {
	saved, err := datadir.Salvage(j.dataDir, storePath)
	j.bar.clear()
	if err != nil {
		return err
	}
	stderr := j.cmd.ErrOrStderr()
	for _, damage := range saved.Damage {
		fmt.Fprintln(stderr, printable(damage)+".")
	}
	for _, dropped := range saved.Dropped {
		fmt.Fprintln(stderr, "Dropped", printable(dropped)+".")
	}
	j.lossy = len(saved.Dropped) > 0
	if len(saved.Damage) > 0 && !j.lossy {
		fmt.Fprintln(stderr, "Nothing was dropped: the backup needs none of the damaged parts.")
	}
	j.label = labelOfStore(storePath, j.dataDir)
	j.source = fmt.Sprintf("%s at revision %d", j.dataDir, saved.Rev)
	return j.cmd.Context().Err()
}

// downloadStore makes a store file from the node's backup, and verifies it. A node
// of the first release sends whatever its disk holds.
//
// The node may first check or copy its store, which takes as long as it takes, so the wait
// for the reply has no limit. Once the reply has begun, a silence of --timeout ends it.
func (n httpNode) downloadStore(
	ctx context.Context, storePath string, bar *progress,
) (clusterLabel, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// This request does have a limit, so that a frozen node is not taken for a busy one.
	status, err := n.fetchStatus(ctx, http.MethodGet, "/v1/status")
	if err != nil {
		return clusterLabel{}, err
	}
	reply, err := n.request(ctx, http.MethodPost, "/v1/backup")
	if err != nil {
		return clusterLabel{}, err
	}
	defer reply.Body.Close()
	bar.total = reply.ContentLength
	stalled := time.AfterFunc(n.timeout, func() {
		cancel(errors.New("the node has stopped sending"))
	})
	defer stalled.Stop()
	body := stallReader{reader: reply.Body, timer: stalled, timeout: n.timeout}
	saved, err := datadir.Unpack(io.TeeReader(body, bar), storePath)
	if ctx.Err() == nil && errors.Is(err, datadir.ErrBackupCutShort) {
		err = errors.New("the backup was cut short: the link broke, or the node ended it " +
			"for want of room or because of damage, and then its log says so")
	}
	label := n.label(status)
	label.rev = saved.Rev
	return label, err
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
