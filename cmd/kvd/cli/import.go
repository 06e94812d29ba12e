package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"kvd/client"
	"kvd/internal/kverr"
	"kvd/internal/netaddr"
	"kvd/proto/doozer/doozerclient"
	"kvd/proto/obig/obigclient"
)

// serverPaths describe the cluster that holds them, so they are never copied.
var serverPaths = []string{"/ctl", "/doozer", "/ping"}

// sessionDir is copied like any directory, but a file cannot take its place.
const sessionDir = "/session"

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import SOURCE [PATH]",
		Short: "Copy files from a running doozerd",
		Long: `Copy the files at or below PATH (default /) from a running doozerd, as of one revision.

SOURCE is HOST:PORT (default port 8046) or a doozer: URI. Its secret is the URI's sk, or
KVD_SOURCE_SECRET. Files get new revisions. ` + strings.Join(serverPaths, ", ") + ` are left out,
and named if the source has them. The files wait in TMPDIR, which needs room for two copies.
If a file exists here with another value, nothing is written unless --overwrite is given.`,
		Example: `  kvd import old-doozer:8046
  kvd import --overwrite old-doozer:8046 /config`,
		Args:              argCount(1, 2),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	var job importJob
	cmd.Flags().BoolVar(&job.overwrite, "overwrite", false,
		"replace files that exist here with another value")
	cmd.Flags().StringVar(&job.source.caFile, "source-tls-ca", "",
		"reach SOURCE with TLS, trusting the PEM certificates in this `FILE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		job.nodes, err = obigclient.ParseTargets(args[:1], netaddr.Doozer08)
		if err != nil {
			return usagef("SOURCE: %w", err)
		}
		job.root = trimDir(optionalArg(args[1:], "/"))
		if job.root == "" || isServerPath(job.root) {
			return usagef("PATH must not be empty, and must lie outside %s",
				strings.Join(serverPaths, ", "))
		}
		return cluster.runJob(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			result, err := job.run(ctx, c, cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			cluster.writeLabel(ctx, c)
			return result.write(cmd.OutOrStdout(), *asJSON)
		})
	}
	return cmd
}

// isServerPath reports whether path is at or below one of serverPaths.
func isServerPath(path string) bool {
	return slices.ContainsFunc(serverPaths, func(dir string) bool {
		return strings.HasPrefix(path+"/", dir+"/")
	})
}

// importJob is one run of kvd import.
type importJob struct {
	nodes     []obigclient.Target // of the source
	source    credentials         // only its TLS settings are used
	root      string
	overwrite bool
}

// importResult is what an import reports.
type importResult struct {
	imported, unchanged int
	sourceRev           int64
	leftOut             []string // the source's files and directories that were not copied
}

func (r importResult) write(out io.Writer, asJSON bool) error {
	if asJSON {
		return record{
			"imported":   r.imported,
			"unchanged":  r.unchanged,
			"left_out":   append([]string{}, r.leftOut...), // never null
			"source_rev": r.sourceRev,
		}.write(out)
	}
	_, err := fmt.Fprintf(out, "Imported %s as of the source's revision %d; %d already matched.\n",
		plural(r.imported, "file"), r.sourceRev, r.unchanged)
	if err != nil || len(r.leftOut) == 0 {
		return err
	}
	_, err = fmt.Fprintf(out, "Left out, because kvd keeps these paths for itself: %s\n",
		strings.Join(r.leftOut, ", "))
	return err
}

// run imports in three steps: it reads the source, compares it with the cluster, and
// writes what differs. A failure in the first two leaves the cluster untouched.
func (j importJob) run(
	ctx context.Context, c *client.Client, stderr io.Writer,
) (importResult, error) {
	files, err := newFileSpool()
	if err != nil {
		return importResult{}, err
	}
	defer files.close()
	changes, err := newFileSpool()
	if err != nil {
		return importResult{}, err
	}
	defer changes.close()

	reading := newProgress(stderr, "Reading", 0)
	result, err := j.readSource(ctx, files, reading)
	reading.clear()
	if err != nil {
		return importResult{}, fmt.Errorf("read from the source: %w", err)
	}
	if files.count == 0 && len(result.leftOut) == 0 && j.root != "/" {
		return importResult{}, fmt.Errorf("%s %w in the source", j.root, client.ErrNotFound)
	}

	err = files.eachBatch(func(batch []client.File) error {
		return j.findChanges(ctx, c, batch, changes)
	})
	if err != nil {
		return importResult{}, fmt.Errorf("%w; nothing was imported", err)
	}

	writing := newProgress(stderr, "Writing", 0)
	err = changes.eachBatch(func(batch []client.File) error {
		return writeFiles(ctx, c, batch, writing)
	})
	writing.clear()
	if err != nil {
		err = fmt.Errorf("%w; some files may be imported, and importing again is safe", err)
		return importResult{}, err
	}
	result.imported = changes.count
	result.unchanged = files.count - changes.count
	return result, nil
}

// dialSource connects to the first node of the source that answers. If none does, it
// returns the failure of the last.
func (j importJob) dialSource(ctx context.Context) (conn *doozerclient.Conn, err error) {
	tlsConfig, err := j.source.tlsConfig()
	if err != nil {
		return nil, err
	}
	defaultSecret := os.Getenv("KVD_SOURCE_SECRET")
	for _, node := range j.nodes {
		secret := cmp.Or(node.Secret, defaultSecret)
		conn, err = doozerclient.Dial(ctx, node.Addr, secret, tlsConfig)
		if err == nil {
			return conn, nil
		}
	}
	return nil, err
}

// readSource adds the source's files to files as of one revision, and returns that
// revision and what it has left out. It reads them all before anything is written,
// because doozerd keeps a revision only briefly.
func (j importJob) readSource(
	ctx context.Context, files *fileSpool, bar *progress,
) (result importResult, err error) {
	conn, err := j.dialSource(ctx)
	if err != nil {
		return result, err
	}
	defer conn.Close()
	result.sourceRev, err = conn.Rev(ctx)
	if err != nil {
		return result, err
	}
	skip := func(path string) bool {
		if !isServerPath(path) {
			return false
		}
		result.leftOut = append(result.leftOut, path)
		return true
	}
	keep := func(path string, value []byte) error {
		if path == sessionDir {
			result.leftOut = append(result.leftOut, path)
			return nil
		}
		bar.add(len(path) + len(value))
		return files.add(client.File{Path: path, Value: value})
	}
	err = conn.ReadTree(ctx, j.root, result.sourceRev, skip, keep)
	if errors.Is(err, kverr.ErrCompacted) {
		err = fmt.Errorf("%w; stop the source's writers, or import one directory at a time", err)
	}
	return result, err
}

// findChanges adds those of files that must be written to changes. Each has the CAS that
// it has in the cluster, so that its write fails if someone else changes it meanwhile.
func (j importJob) findChanges(
	ctx context.Context, c *client.Client, files []client.File, changes *fileSpool,
) error {
	needed := make([]bool, len(files))
	err := inParallel(ctx, len(files), func(ctx context.Context, i int) error {
		here, err := c.Get(ctx, files[i].Path)
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
		exists := err == nil
		if exists && bytes.Equal(here.Value, files[i].Value) {
			return nil
		}
		if exists && !j.overwrite {
			err := fmt.Errorf("%s exists here with another value, and --overwrite was not given",
				here.Path)
			return &exitError{code: exitConflict, err: err}
		}
		files[i].CAS = here.CAS
		needed[i] = true
		return nil
	})
	if err != nil {
		return err
	}
	for i, file := range files {
		if !needed[i] {
			continue
		}
		if err := changes.add(file); err != nil {
			return err
		}
	}
	return nil
}

// writeFiles writes files in one transaction.
func writeFiles(ctx context.Context, c *client.Client, files []client.File, bar *progress) error {
	var ops []client.Op
	var paths []string
	size := 0
	for _, file := range files {
		ops = append(ops, client.OpSet(file.Path, file.CAS, file.Value))
		paths = append(paths, file.Path)
		size += len(file.Path) + len(file.Value)
	}
	if _, err := c.Txn(ctx, ops...); err != nil {
		return fmt.Errorf("write %s: %w", describePaths(paths), err)
	}
	bar.add(size)
	return nil
}
