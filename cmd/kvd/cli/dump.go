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
