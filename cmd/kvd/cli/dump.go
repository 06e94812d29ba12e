package cli

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"kvd/client"
	"kvd/proto/obig/obdump"
	"kvd/proto/obig/obigclient"
)

func newDumpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dump KEYSPACE FILE",
		Short: "Save a keyspace's tables in ob_dump's format",
		Long: "Save a keyspace's tables, as of one moment, in the format of obigstore's ob_dump.\n" +
			"FILE is replaced only once the dump is whole; - is standard output.",
		Example: `  kvd dump shop shop.obdump
  kvd dump shop --table users - | gzip > users.obdump.gz`,
		Args: argCount(2, 2),
	}
	cluster := addRemoteFlags(cmd)
	tables := cmd.Flags().StringArray("table", nil, "only this `TABLE`; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keyspace, path := args[0], args[1]
		if path == "-" && isTerminal(cmd.OutOrStdout()) {
			return usagef("a dump is binary; name a file, or redirect the output")
		}
		ctx := cmd.Context()
		return cluster.runTextJob(ctx, func(_ *obigclient.Dialer, conn *obigclient.Conn) error {
			// This comes first, so that the dump holds every write up to its revision.
			label := cluster.labelOfConn(ctx, conn)
			view, err := beginDump(ctx, conn, keyspace, *tables)
			if err != nil {
				return err
			}
			bar := newProgress(cmd.ErrOrStderr(), "Dumping", 0)
			cells := 0
			err = writeOutput(cmd, path, func(out io.Writer) (err error) {
				cells, err = dumpChunks(ctx, conn, view, *tables, io.MultiWriter(out, bar))
				return err
			})
			bar.clear()
			if err != nil {
				return err
			}
			label.write(cmd.ErrOrStderr())
			fmt.Fprintf(cmd.ErrOrStderr(), "Dumped %s (%s).\n",
				plural(cells, "cell"), formatBytes(bar.bytes))
			return nil
		})
	}
	return cmd
}

// beginDump returns the handle of a transaction that sees one state of the keyspace.
// It fails if one of tables is missing, so that a typo does not yield an empty dump.
func beginDump(
	ctx context.Context, conn *obigclient.Conn, keyspace string, tables []string,
) (int64, error) {
	handle, err := existingKeyspace(ctx, conn, keyspace)
	if err != nil {
		return 0, err
	}
	repeatableRead := obigclient.Text("RR")
	begun, err := conn.Do(ctx, obigclient.Read,
		obigclient.Text("BEGIN"), obigclient.Int(handle), repeatableRead)
	if err != nil {
		return 0, err
	}
	view := begun.Number
	existing, err := conn.Do(ctx, obigclient.Read, obigclient.Text("TLIST"), obigclient.Int(view))
	if err != nil {
		return 0, err
	}
	for _, table := range tables {
		isTable := func(name []byte) bool { return string(name) == table }
		if !slices.ContainsFunc(existing.Elements, isTable) {
			return 0, fmt.Errorf("table %q %w", table, client.ErrNotFound)
		}
	}
	return view, nil
}

// dumpChunks writes the named tables to out, or all if none is named, and returns
// the number of cells. Each reply holds a chunk and the cursor of the next. Only
// the first request names the tables, since the cursor carries them on.
func dumpChunks(
	ctx context.Context, conn *obigclient.Conn, view int64, tables []string, out io.Writer,
) (int, error) {
	command := obigclient.Text("DUMP")
	request := []obigclient.Arg{command, obigclient.Int(view), obigclient.Nil()}
	request = obigclient.AppendTexts(request, tables)
	cells := 0
	for {
		reply, err := conn.Do(ctx, obigclient.Read, request...)
		if err != nil {
			return 0, err
		}
		if len(reply.Elements) == 0 {
			return cells, nil
		}
		fields := reply.Fields()
		chunk := fields.Bytes()
		cursor := fields.Bytes()
		records, err := obdump.Records(chunk)
		if err != nil {
			return 0, err
		}
		if err := obdump.WriteChunk(out, chunk); err != nil {
			return 0, err
		}
		cells += len(records)
		if cursor == nil {
			return cells, nil
		}
		request = []obigclient.Arg{command, obigclient.Int(view), obigclient.Bytes(cursor)}
	}
}
