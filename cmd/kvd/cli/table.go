package cli

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kvd/client"
	"kvd/proto/obig/obigclient"
)

func newTableCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "table",
		Short: "Read and write tables",
		Long:  "Read and write tables. A keyspace holds tables, a table keys, and a key columns with values.",
		Example: `  kvd table put shop users alice email=alice@example.com plan=pro
  kvd table get shop users alice
  kvd table scan shop users`,
	}
	cmd.AddCommand(newTableGetCommand(), newTablePutCommand(), newTableDelCommand(), newTableScanCommand(), newTableLsCommand())
	for _, sub := range cmd.Commands() {
		sub.ValidArgsFunction = cobra.NoFileCompletions
	}
	return cmd
}

func newTableGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get KEYSPACE TABLE KEY [COLUMN...]",
		Short: "Print a key's columns",
		Long:  "Print a key's columns with their values. With exactly one COLUMN, print just its value, as kvd get does.",
		Example: `  kvd table get shop users alice
  kvd table get shop users alice photo > alice.jpg`,
		Args: arguments(3, -1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var row client.Row
		err := cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) (err error) {
			row, err = c.Keyspace(args[0]).Get(ctx, args[1], args[2], args[3:]...)
			return err
		})
		switch out := cmd.OutOrStdout(); {
		case err != nil:
			return err
		case *asJSON:
			return rowRecord(row).write(out)
		case len(args) == 4:
			return writeValue(out, row.Columns[0].Value)
		}
		cells := newListing(cmd.OutOrStdout(), isTerminal(cmd.OutOrStdout()), "COLUMN", "VALUE")
		for _, column := range row.Columns {
			if err := cells.row(column.Name, column.Value); err != nil {
				return err
			}
		}
		return cells.flush()
	}
	return cmd
}

func rowRecord(row client.Row) record {
	columns := make([]record, len(row.Columns))
	for i, column := range row.Columns {
		columns[i] = record{"time": formatCellTime(column.Time)}.withBytes("name", []byte(column.Name)).withBytes("value", column.Value)
	}
	return record{"columns": columns}.withBytes("key", []byte(row.Key))
}

func formatCellTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000000Z") }

func newTablePutCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put KEYSPACE TABLE KEY COLUMN=VALUE...",
		Short: "Write columns of a key",
		Long: "Write columns of a key in one step, leaving its other columns alone. The keyspace and the\n" +
			"table are created if need be. The column named by --stdin takes its value from standard input.",
		Example: `  kvd table put shop users alice email=alice@example.com plan=pro
  kvd table put shop users alice --stdin photo < alice.jpg`,
		Args: arguments(3, -1),
	}
	cluster := addRemoteFlags(cmd)
	piped := cmd.Flags().String("stdin", "", "read this `COLUMN`'s value from standard input")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		row := client.Row{Key: args[2]}
		for _, arg := range args[3:] {
			name, value, assigned := strings.Cut(arg, "=")
			if !assigned {
				return usagef("%q is not COLUMN=VALUE", arg)
			}
			row.Columns = append(row.Columns, client.Column{Name: name, Value: []byte(value)})
		}
		if cmd.Flags().Changed("stdin") {
			value, err := readValue(cmd)
			if err != nil {
				return err
			}
			row.Columns = append(row.Columns, client.Column{Name: *piped, Value: value})
		}
		if len(row.Columns) == 0 {
			return usagef("give a COLUMN=VALUE, or --stdin COLUMN")
		}
		return cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return c.Keyspace(args[0]).Put(ctx, args[1], row)
		})
	}
	return cmd
}

func newTableDelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "del KEYSPACE TABLE KEY [COLUMN...]",
		Short: "Delete a key, or some of its columns",
		Example: `  kvd table del shop users alice plan
  kvd table del shop users alice`,
		Args: arguments(3, -1),
	}
	cluster := addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return cluster.ask(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			keyspace := c.Keyspace(args[0])
			// A mistyped keyspace is reported, not created: none can ever be removed.
			if err := keyspace.View(ctx, func(*client.Tx) error { return nil }); err != nil {
				return err
			}
			return keyspace.Delete(ctx, args[1], args[2], args[3:]...)
		})
	}
	return cmd
}

func newTableScanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scan KEYSPACE TABLE [COLUMN...]",
		Short: "Print the key, column and value of each cell in a range",
		Long:  "Print the key, column and value of each cell in a range of keys, all as of one moment.",
		Example: `  kvd table scan shop users
  kvd table scan shop users email --prefix a --json
  kvd table scan shop users --from a --to m --reverse --limit 10`,
		Args: arguments(2, -1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	var keys client.Range
	cmd.Flags().StringVar(&keys.From, "from", "", "only keys from this `KEY` on")
	cmd.Flags().StringVar(&keys.To, "to", "", "only keys below this `KEY`")
	cmd.Flags().BoolVar(&keys.Reverse, "reverse", false, "greatest key first")
	prefix := cmd.Flags().String("prefix", "", "only keys that start with this `TEXT`")
	limit := cmd.Flags().Uint32("limit", 0, "at most `N` keys")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keys.From, keys.Limit = max(keys.From, *prefix), int(*limit)
		if end := prefixEnd(*prefix); end != "" && (keys.To == "" || end < keys.To) {
			keys.To = end
		}
		show := func(ctx context.Context, tx *client.Tx, out io.Writer) error {
			cells := newListing(out, isTerminal(cmd.OutOrStdout()), "KEY", "COLUMN", "VALUE")
			for row, err := range tx.Scan(ctx, args[1], keys, args[2:]...) {
				if err == nil && *asJSON {
					err = rowRecord(row).write(out)
				}
				for i := 0; err == nil && !*asJSON && i < len(row.Columns); i++ {
					err = cells.row(row.Key, row.Columns[i].Name, row.Columns[i].Value)
				}
				if err != nil {
					return err
				}
			}
			return cells.flush()
		}
		return cluster.use(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return c.Keyspace(args[0]).View(ctx, func(tx *client.Tx) error {
				return buffered(cmd.OutOrStdout(), func(out io.Writer) error { return show(ctx, tx, out) })
			})
		})
	}
	return cmd
}

// prefixEnd is the least key above all that start with prefix, or "" if there is none.
func prefixEnd(prefix string) string {
	for end := []byte(prefix); len(end) > 0; end = end[:len(end)-1] {
		if end[len(end)-1]++; end[len(end)-1] != 0 {
			return string(end)
		}
	}
	return ""
}

func newTableLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [KEYSPACE]",
		Short: "List the keyspaces, or the tables of one",
		Example: `  kvd table ls
  kvd table ls shop`,
		Args: arguments(0, 1),
	}
	cluster, asJSON := addRemoteFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, out := cmd.Context(), cmd.OutOrStdout()
		return cluster.useText(ctx, func(_ *obigclient.Dialer, conn *obigclient.Conn) error {
			request := []obigclient.Arg{obigclient.Text("KSLIST")}
			if len(args) == 1 {
				handle, err := existingKeyspace(ctx, conn, args[0])
				if err != nil {
					return err
				}
				request = []obigclient.Arg{obigclient.Text("TLIST"), obigclient.Int(handle)}
			}
			reply, err := conn.Do(ctx, obigclient.Read, request...)
			for i := 0; err == nil && i < len(reply.Elements); i++ {
				if *asJSON {
					err = record{}.withBytes("name", reply.Elements[i]).write(out)
				} else {
					err = newListing(out, false).row(reply.Elements[i])
				}
			}
			return err
		})
	}
	return cmd
}

func existingKeyspace(ctx context.Context, conn *obigclient.Conn, name string) (handle int64, err error) {
	if handle, err = conn.OpenKeyspace(ctx, name, false); err == nil && handle == 0 {
		err = fmt.Errorf("keyspace %q %w", name, client.ErrNotFound)
	}
	return handle, err
}
