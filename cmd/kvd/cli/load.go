package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/obig/obdump"
	"kvd/proto/obig/obigclient"
	"kvd/store/table"
)

const (
	// chunksInFlight bounds the chunks that are sent and not yet acknowledged.
	chunksInFlight = 8
	// chunkHeaderSize is the size of the length that comes before each chunk of a dump.
	chunkHeaderSize = 4
)

func newLoadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load KEYSPACE FILE",
		Short: "Load a dump into a keyspace",
		Long: `Load a file from kvd dump or ob_dump into a keyspace, which is created if need be; - is
standard input. Cells keep their timestamps and replace those of the same name; nothing is
deleted. The file is checked first, and a load that was cut short can be run again.`,
		Example: `  kvd load shop shop.obdump
  gunzip < users.obdump.gz | kvd load shop -`,
		Args: argCount(2, 2),
	}
	cluster := addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keyspace, path := args[0], args[1]
		ctx := cmd.Context()
		if err := table.CheckName(keyspace); err != nil {
			return err
		}
		file, err := openRereadable(cmd, path)
		if err != nil {
			return err
		}
		defer file.Close()
		cells, size, err := checkDump(ctx, file)
		if err != nil {
			return fmt.Errorf("%s: %w; nothing was loaded", path, err)
		}
		return cluster.runTextJob(ctx, func(_ *obigclient.Dialer, conn *obigclient.Conn) error {
			handle, err := conn.OpenKeyspace(ctx, keyspace, true)
			if err != nil {
				return err
			}
			bar := newProgress(cmd.ErrOrStderr(), "Loading", size)
			checked := io.NewSectionReader(file, 0, size)
			err = loadChunks(ctx, conn, handle, io.TeeReader(checked, bar))
			bar.clear()
			if err != nil {
				return fmt.Errorf("%w; part of the dump may be loaded at %s, "+
					"and loading it again is safe", err, conn.Addr())
			}
			cluster.labelOfConn(ctx, conn).write(cmd.ErrOrStderr())
			fmt.Fprintf(cmd.ErrOrStderr(), "Loaded %s (%s).\n",
				plural(cells, "cell"), formatBytes(size))
			return nil
		})
	}
	return cmd
}

// openRereadable opens path, or standard input for "-", so that it can be read twice:
// once to check it and once to load it. Anything but a regular file is copied first.
func openRereadable(cmd *cobra.Command, path string) (*os.File, error) {
	if path == "-" {
		return spool(cmd.Context(), cmd.InOrStdin())
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		return file, nil
	}
	defer file.Close()
	return spool(cmd.Context(), file)
}

// spool copies in to a temporary file, and returns that positioned at its start. The
// file is unlinked before it is filled, so that it goes however the process ends.
func spool(ctx context.Context, in io.Reader) (_ *os.File, err error) {
	file, err := os.CreateTemp("", "kvd-load-")
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			file.Close()
		}
	}()
	if err := os.Remove(file.Name()); err != nil {
		return nil, err
	}
	_, err = interruptibly(ctx, func() (int64, error) { return io.Copy(file, in) })
	if err != nil {
		return nil, err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return nil, err
	}
	return file, nil
}

// checkDump parses a whole dump, and checks each cell against the limits. It returns the
// number of cells and the size in bytes.
func checkDump(ctx context.Context, file io.Reader) (cells int, size int64, _ error) {
	damaged := func(cause error) error {
		return fmt.Errorf("damaged, compressed or not a dump, at byte %d: %w", size, cause)
	}
	in := bufio.NewReader(file)
	for ctx.Err() == nil {
		chunk, err := obdump.ReadChunk(in)
		if errors.Is(err, io.EOF) {
			return cells, size, nil
		}
		if err != nil {
			return 0, 0, damaged(err)
		}
		records, err := obdump.Records(chunk)
		if err != nil {
			return 0, 0, damaged(err)
		}
		if err := checkChunk(records, cells+1); err != nil {
			return 0, 0, err
		}
		cells += len(records)
		size += chunkHeaderSize + int64(len(chunk))
	}
	return 0, 0, ctx.Err()
}

// A sentChunk is a chunk that awaits its reply.
type sentChunk struct {
	call  *obigclient.Call
	cells string // describes them
}

// wait returns the chunk's failure, with the limit behind it. A reply has only a code.
func (c sentChunk) wait(ctx context.Context) error {
	_, err := c.call.Wait(ctx)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, kverr.ErrFull):
		err = fmt.Errorf("%w: the data would pass the node's --max-store-bytes, "+
			"or 'kvd status' shows a disk that is nearly full", err)
	case errors.Is(err, kverr.ErrTooLarge):
		err = fmt.Errorf("%w: a request has at most %s, and all clients' open requests %s",
			kverr.ErrTooLarge, formatBytes(limits.Frame), formatBytes(limits.HeldBytes))
	}
	return fmt.Errorf("stopped at %s: %w", c.cells, err)
}

// loadChunks sends each chunk of a dump as a write of its own, several at a time.
func loadChunks(ctx context.Context, conn *obigclient.Conn, handle int64, in io.Reader) error {
	var pending []sentChunk
	for nextCell := 1; ; {
		if len(pending) == chunksInFlight {
			if err := pending[0].wait(ctx); err != nil {
				return err
			}
			pending = pending[1:]
		}
		chunk, err := obdump.ReadChunk(in)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return err
		}
		records, err := obdump.Records(chunk)
		if err != nil {
			return err
		}
		call := conn.Start(obigclient.Write,
			obigclient.Text("LOAD"), obigclient.Int(handle), obigclient.Bytes(chunk))
		pending = append(pending, sentChunk{call: call, cells: describeCells(records, nextCell)})
		nextCell += len(records)
	}
	for _, chunk := range pending {
		if err := chunk.wait(ctx); err != nil {
			return err
		}
	}
	return nil
}
