package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"kvd/proto/obig/obdump"
	"kvd/proto/obig/obigclient"
)

const chunksInFlight = 8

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
