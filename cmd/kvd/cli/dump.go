package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"kvd/client"
	"kvd/internal/fsutil"
	"kvd/proto/obig/obdump"
	"kvd/proto/obig/obigclient"
)

const chunksInFlight = 8

func newDumpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dump KEYSPACE FILE",
		Short: "Save a keyspace's tables in ob_dump's format",
		Long: "Save a keyspace's tables, as of one moment, in the format of obigstore's ob_dump.\n" +
			"FILE is replaced only once the dump is whole; - is standard output.",
		Example: `  kvd dump shop shop.obdump
  kvd dump shop --table users - | gzip > users.obdump.gz`,
		Args: arguments(2, 2),
	}
	cluster := addRemoteFlags(cmd)
	tables := cmd.Flags().StringArray("table", nil, "only this `TABLE`; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if args[1] == "-" && isTerminal(cmd.OutOrStdout()) {
			return usagef("a dump is binary; name a file, or redirect the output")
		}
		ctx := cmd.Context()
		return cluster.useText(ctx, func(_ *obigclient.Dialer, conn *obigclient.Conn) error {
			view, err := beginDump(ctx, conn, args[0], *tables)
			if err != nil {
				return err
			}
			bar := newProgress(cmd.ErrOrStderr(), "Dumping", 0)
			cells := 0
			err = writeOutput(cmd, args[1], func(out io.Writer) (err error) {
				cells, err = dumpChunks(ctx, conn, view, *tables, io.MultiWriter(out, bar))
				return err
			})
			bar.clear()
			if err == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "Dumped %s (%s).\n", plural(cells, "cell"), formatBytes(bar.bytes))
			}
			return err
		})
	}
	return cmd
}

func plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

// writeOutput replaces a regular file atomically, and writes straight to anything else.
func writeOutput(cmd *cobra.Command, path string, write func(io.Writer) error) error {
	if path == "-" {
		return buffered(cmd.OutOrStdout(), write)
	}
	if info, err := os.Lstat(path); err != nil || info.Mode().IsRegular() {
		return fsutil.WriteAtomic(path, write)
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(buffered(file, write), file.Close())
}

// beginDump returns the handle of a transaction that sees one state.
func beginDump(ctx context.Context, conn *obigclient.Conn, keyspace string, tables []string) (int64, error) {
	handle, err := existingKeyspace(ctx, conn, keyspace)
	if err != nil {
		return 0, err
	}
	view, err := conn.Do(ctx, obigclient.Read, obigclient.Text("BEGIN"), obigclient.Int(handle), obigclient.Text("RR"))
	if err != nil {
		return 0, err
	}
	existing, err := conn.Do(ctx, obigclient.Read, obigclient.Text("TLIST"), obigclient.Int(view.Number))
	for _, table := range tables {
		if err == nil && !slices.ContainsFunc(existing.Elements, func(name []byte) bool { return string(name) == table }) {
			err = fmt.Errorf("table %q %w", table, client.ErrNotFound)
		}
	}
	return view.Number, err
}

func dumpChunks(ctx context.Context, conn *obigclient.Conn, view int64, tables []string, out io.Writer) (cells int, _ error) {
	request := obigclient.AppendTexts([]obigclient.Arg{obigclient.Text("DUMP"), obigclient.Int(view), obigclient.Nil()}, tables)
	for {
		reply, err := conn.Do(ctx, obigclient.Read, request...)
		if err != nil || len(reply.Elements) == 0 {
			return cells, err
		}
		fields := reply.Fields()
		chunk, cursor := fields.Bytes(), fields.Bytes()
		records, err := obdump.Records(chunk)
		if err == nil {
			err = obdump.WriteChunk(out, chunk)
		}
		if cells += len(records); err != nil || cursor == nil {
			return cells, err
		}
		request = append(request[:2], obigclient.Bytes(cursor))
	}
}

func newLoadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load KEYSPACE FILE",
		Short: "Load a dump into a keyspace",
		Long: "Load a file from kvd dump or ob_dump into a keyspace, which is created if need be; - is\n" +
			"standard input. Cells keep their timestamps and replace those of the same name; nothing is\n" +
			"deleted. The file is checked first, and a load that was cut short can be run again.",
		Example: `  kvd load shop shop.obdump
  gunzip < users.obdump.gz | kvd load shop -`,
		Args: arguments(2, 2),
	}
	cluster := addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		file, err := openRereadable(cmd, args[1])
		if err != nil {
			return err
		}
		defer file.Close()
		cells, size, err := checkDump(ctx, file)
		if err != nil {
			return fmt.Errorf("%s: %w; nothing was loaded", args[1], err)
		}
		return cluster.useText(ctx, func(_ *obigclient.Dialer, conn *obigclient.Conn) error {
			handle, err := conn.OpenKeyspace(ctx, args[0], true)
			if err != nil {
				return err
			}
			bar := newProgress(cmd.ErrOrStderr(), "Loading", size)
			err = loadChunks(ctx, conn, handle, io.TeeReader(io.NewSectionReader(file, 0, size), bar))
			bar.clear()
			if err != nil {
				return fmt.Errorf("%w; part of the dump may be loaded, and loading it again is safe", err)
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "Loaded %s (%s).\n", plural(cells, "cell"), formatBytes(size))
			return nil
		})
	}
	return cmd
}

// openRereadable copies a pipe to a nameless temporary file.
func openRereadable(cmd *cobra.Command, path string) (*os.File, error) {
	in := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return file, nil
		}
		defer file.Close()
		in = file
	}
	spool, err := os.CreateTemp("", "kvd-load-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(spool.Name()); err == nil {
		_, err = interruptibly(cmd.Context(), func() (int64, error) { return io.Copy(spool, in) })
	}
	if err == nil {
		_, err = spool.Seek(0, io.SeekStart)
	}
	if err != nil {
		spool.Close()
		return nil, err
	}
	return spool, nil
}

func checkDump(ctx context.Context, file io.Reader) (cells int, size int64, _ error) {
	in := bufio.NewReader(file)
	for ctx.Err() == nil {
		chunk, err := obdump.ReadChunk(in)
		if errors.Is(err, io.EOF) {
			return cells, size, nil
		}
		var records []obdump.Record
		if err == nil {
			records, err = obdump.Records(chunk)
		}
		if err != nil {
			return 0, 0, fmt.Errorf("damaged, compressed or not a dump, at byte %d: %w", size, err)
		}
		cells, size = cells+len(records), size+4+int64(len(chunk))
	}
	return 0, 0, ctx.Err()
}

func loadChunks(ctx context.Context, conn *obigclient.Conn, keyspace int64, in io.Reader) error {
	var pending []*obigclient.Call
	for more := true; more || len(pending) > 0; {
		if more && len(pending) < chunksInFlight {
			chunk, err := obdump.ReadChunk(in)
			if more = err == nil; more {
				pending = append(pending, conn.Start(obigclient.Write, obigclient.Text("LOAD"), obigclient.Int(keyspace), obigclient.Bytes(chunk)))
			} else if !errors.Is(err, io.EOF) {
				return err
			}
			continue
		}
		if _, err := pending[0].Wait(ctx); err != nil {
			return err
		}
		pending = pending[1:]
	}
	return nil
}
