package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"kvd/client"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/netaddr"
	"kvd/proto/doozer/doozerclient"
	"kvd/proto/obig/obigclient"
)

// txnBytes closes a transaction of an import.
const txnBytes = 1 << 20

// serverPaths describe the cluster that holds them, so they are never copied.
var serverPaths = []string{"/ctl", "/doozer", "/ping", "/session"}

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import SOURCE [PATH]",
		Short: "Copy files from a running doozerd",
		Long: `Copy the files at or below PATH (default /) from a running doozerd, as of one revision.

SOURCE is HOST:PORT (default port 8046) or a doozer: URI. Its secret is the URI's sk, or
KVD_SOURCE_SECRET. Files get new revisions. ` + strings.Join(serverPaths, ", ") + ` are left out.
If a file exists here with another value, nothing is written unless --overwrite is given.`,
		Example: `  kvd import old-doozer:8046
  kvd import --overwrite old-doozer:8046 /config`,
		Args:              arguments(1, 2),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	overwrite := cmd.Flags().Bool("overwrite", false, "replace files that exist here with another value")
	var source credentials
	cmd.Flags().StringVar(&source.caFile, "source-tls-ca", "", "reach SOURCE with TLS, trusting the PEM certificates in this `FILE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		nodes, err := obigclient.ParseTargets(args[:1], netaddr.Doozer08)
		if err != nil {
			return usagef("SOURCE: %w", err)
		}
		root := trimDir(optionalArgument(args[1:], "/"))
		if !strings.HasPrefix(root, "/") || isServerPath(root) {
			return usagef("PATH must start with / and lie outside %s", strings.Join(serverPaths, ", "))
		}
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			reading := newProgress(cmd.ErrOrStderr(), "Reading", 0)
			files, rev, err := readSource(ctx, nodes, source, root, reading)
			reading.clear()
			if err != nil {
				return fmt.Errorf("read from the source: %w", err)
			}
			if len(files) == 0 && root != "/" {
				return fmt.Errorf("%s %w in the source", root, client.ErrNotFound)
			}
			changes, err := planImport(ctx, c, files, *overwrite)
			if err != nil {
				return fmt.Errorf("%w; nothing was imported", err)
			}
			writing := newProgress(cmd.ErrOrStderr(), "Writing", 0)
			err = writeFiles(ctx, c, changes, writing)
			writing.clear()
			if err != nil {
				return fmt.Errorf("%w; some files may be imported, and importing again is safe", err)
			}
			same := len(files) - len(changes)
			if *asJSON {
				return record{"imported": len(changes), "unchanged": same, "source_rev": rev}.write(cmd.OutOrStdout())
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Imported %s as of the source's revision %d; %d already matched.\n", plural(len(changes), "file"), rev, same)
			return err
		})
	}
	return cmd
}

func isServerPath(path string) bool {
	return slices.ContainsFunc(serverPaths, func(dir string) bool { return strings.HasPrefix(path+"/", dir+"/") })
}

// readSource holds the whole tree in memory, as doozerd does. It reads before
// anything is written because doozerd keeps a revision only briefly.
func readSource(ctx context.Context, nodes []obigclient.Target, source credentials, root string, bar *progress) (files []client.File, rev int64, err error) {
	tlsConfig, err := source.tlsConfig()
	if err != nil {
		return nil, 0, err
	}
	var conn *doozerclient.Conn
	for i := 0; conn == nil && i < len(nodes); i++ {
		dialCtx, cancel := context.WithTimeout(ctx, limits.QuorumWait)
		conn, err = doozerclient.Dial(dialCtx, nodes[i].Addr, cmp.Or(nodes[i].Secret, os.Getenv("KVD_SOURCE_SECRET")), tlsConfig)
		cancel()
	}
	if err != nil {
		return nil, 0, err
	}
	defer conn.Close()
	if rev, err = conn.Rev(ctx); err != nil {
		return nil, 0, err
	}
	err = conn.ReadTree(ctx, root, rev, isServerPath, func(path string, value []byte) {
		files = append(files, client.File{Path: path, Value: value})
		bar.add(len(path) + len(value))
	})
	if errors.Is(err, kverr.ErrCompacted) {
		err = fmt.Errorf("%w; stop the source's writers, or import one directory at a time", err)
	}
	return files, rev, err
}

// planImport returns the files that must be written, each with its CAS here.
func planImport(ctx context.Context, c *client.Client, files []client.File, overwrite bool) ([]client.File, error) {
	needed := make([]bool, len(files))
	err := inParallel(ctx, len(files), func(ctx context.Context, i int) error {
		here, err := c.Get(ctx, files[i].Path)
		files[i].CAS = here.CAS
		switch {
		case errors.Is(err, client.ErrNotFound):
		case err != nil || bytes.Equal(here.Value, files[i].Value):
			return err
		case !overwrite:
			return &exitError{exitConflict, fmt.Errorf("%s exists here with another value, and --overwrite was not given", here.Path)}
		}
		needed[i] = true
		return nil
	})
	var changes []client.File
	for i, file := range files {
		if needed[i] {
			changes = append(changes, file)
		}
	}
	return changes, err
}

func writeFiles(ctx context.Context, c *client.Client, files []client.File, bar *progress) error {
	var ops []client.Op
	var paths []string
	size := 0
	for i, file := range files {
		ops, paths = append(ops, client.OpSet(file.Path, file.CAS, file.Value)), append(paths, file.Path)
		if size += len(file.Path) + len(file.Value); size < txnBytes && len(ops) < txnFiles && i < len(files)-1 {
			continue
		}
		if _, err := c.Txn(ctx, ops...); err != nil {
			return fmt.Errorf("write %s: %w", describePaths(paths), err)
		}
		bar.add(size)
		ops, paths, size = ops[:0], paths[:0], 0
	}
	return nil
}
