package cli

import (
	"context"
	"fmt"
	"io"
	"iter"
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
		Long: "Read and write tables. " +
			"A keyspace holds tables, a table keys, and a key columns with values.",
		Example: `  kvd table put shop users alice email=alice@example.com plan=pro
  kvd table get shop users alice
  kvd table scan shop users`,
	}
	cmd.AddCommand(
		newTableGetCommand(),
		newTablePutCommand(),
		newTableDelCommand(),
		newTableScanCommand(),
		newTableLsCommand(),
	)
	for _, sub := range cmd.Commands() {
		sub.ValidArgsFunction = cobra.NoFileCompletions
	}
	return cmd
}

func newTableGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get KEYSPACE TABLE KEY [COLUMN...]",
		Short: "Print a key's columns",
		Long: "Print a key's columns with their values. " +
			"With exactly one COLUMN, print just its value, as kvd get does.",
		Example: `  kvd table get shop users alice
  kvd table get shop users alice photo > alice.jpg`,
		Args: argCount(3, unlimited),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keyspace, table := args[0], args[1]
		key := args[2]
		columns := args[3:]
		var row client.Row
		get := func(ctx context.Context, c *client.Client) (err error) {
			row, err = c.Keyspace(keyspace).Get(ctx, table, key, columns...)
			return err
		}
		if err := cluster.runRequest(cmd.Context(), get); err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			return rowRecord(row).write(out)
		}
		if len(columns) == 1 {
			return writeValue(out, row.Columns[0].Value)
		}
		cells := newListing(out, isTerminal(out), "COLUMN", "VALUE")
		for _, column := range row.Columns {
			if err := cells.row(column.Name, column.Value); err != nil {
				return err
			}
		}
		return cells.flush()
	}
	return cmd
}

// rowRecord is how --json shows a row.
func rowRecord(row client.Row) record {
	columns := make([]record, len(row.Columns))
	for i, column := range row.Columns {
		columns[i] = record{"time": formatCellTime(column.Time)}.
			withBytes("name", []byte(column.Name)).
			withBytes("value", column.Value)
	}
	return record{"columns": columns}.withBytes("key", []byte(row.Key))
}

// formatCellTime has a fixed width, and the microseconds that the store keeps.
func formatCellTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000000Z") }

func newTablePutCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "put KEYSPACE TABLE KEY COLUMN=VALUE...",
		Aliases: []string{"set"},
		Short:   "Write columns of a key",
		Long: `Write columns of a key in one step, leaving its other columns alone. The keyspace and the
table are created if need be. The column named by --stdin takes its value from standard input.`,
		Example: `  kvd table put shop users alice email=alice@example.com plan=pro
  kvd table put shop users alice --stdin photo < alice.jpg`,
		Args: argCount(3, unlimited),
	}
	cluster := addRemoteFlags(cmd)
	piped := cmd.Flags().String("stdin", "", "read this `COLUMN`'s value from standard input")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keyspace, table := args[0], args[1]
		key := args[2]
		row := client.Row{Key: key}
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
		for _, column := range row.Columns {
			err := checkCell(table, []byte(key), []byte(column.Name), column.Value)
			if err != nil {
				return fmt.Errorf("column %s: %w", abbreviate([]byte(column.Name)), err)
			}
		}
		return cluster.runWrite(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return c.Keyspace(keyspace).Put(ctx, table, row)
		})
	}
	return cmd
}

func newTableDelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "del KEYSPACE TABLE KEY [COLUMN...]",
		Aliases: []string{"rm", "delete"},
		Short:   "Delete a key, or some of its columns",
		Example: `  kvd table del shop users alice plan
  kvd table del shop users alice`,
		Args: argCount(3, unlimited),
	}
	cluster := addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, table := args[0], args[1]
		key := args[2]
		columns := args[3:]
		return cluster.runWrite(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			keyspace := c.Keyspace(name)
			// Delete would create a mistyped keyspace, and no keyspace can ever be
			// removed. An empty view fails for one that is missing.
			if err := keyspace.View(ctx, func(*client.Tx) error { return nil }); err != nil {
				return err
			}
			return keyspace.Delete(ctx, table, key, columns...)
		})
	}
	return cmd
}

func newTableScanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scan KEYSPACE TABLE [COLUMN...]",
		Short: "Print the key, column and value of each cell in a range",
		Long: "Print the key, column and value of each cell in a range of keys, " +
			"all as of one moment.",
		Example: `  kvd table scan shop users
  kvd table scan shop users email --prefix a --json
  kvd table scan shop users --from a --to m --reverse --limit 10`,
		Args: argCount(2, unlimited),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	var keys client.Range
	cmd.Flags().StringVar(&keys.From, "from", "", "only keys from this `KEY` on")
	cmd.Flags().StringVar(&keys.To, "to", "", "only keys below this `KEY`")
	cmd.Flags().BoolVar(&keys.Reverse, "reverse", false, "greatest key first")
	prefix := cmd.Flags().String("prefix", "", "only keys that start with this `TEXT`")
	limit := cmd.Flags().Uint32("limit", 0, "at most `N` keys")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		keyspace, table := args[0], args[1]
		columns := args[2:]
		keys = withPrefix(keys, *prefix)
		keys.Limit = int(*limit)
		return cluster.runJob(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return c.Keyspace(keyspace).View(ctx, func(tx *client.Tx) error {
				rows := tx.Scan(ctx, table, keys, columns...)
				return printTableRows(cmd.OutOrStdout(), rows, *asJSON)
			})
		})
	}
	return cmd
}

// printTableRows prints rows as they arrive: a line for each cell, or in JSON for each row.
func printTableRows(stdout io.Writer, rows iter.Seq2[client.Row, error], asJSON bool) error {
	return buffered(stdout, func(out io.Writer) error {
		cells := newListing(out, isTerminal(stdout), "KEY", "COLUMN", "VALUE")
		for row, err := range rows {
			if err != nil {
				return err
			}
			if asJSON {
				if err := rowRecord(row).write(out); err != nil {
					return err
				}
				continue
			}
			for _, column := range row.Columns {
				if err := cells.row(row.Key, column.Name, column.Value); err != nil {
					return err
				}
			}
		}
		return cells.flush()
	})
}

// withPrefix narrows a range to the keys that start with prefix.
func withPrefix(keys client.Range, prefix string) client.Range {
	keys.From = max(keys.From, prefix)
	end := prefixEnd(prefix)
	if end != "" && (keys.To == "" || end < keys.To) {
		keys.To = end
	}
	return keys
}

// prefixEnd is the least key above all that start with prefix, or "" if there is none.
func prefixEnd(prefix string) string {
	end := []byte(prefix)
	for last := len(end) - 1; last >= 0; last-- {
		if end[last] < 0xff {
			end[last]++
			return string(end[:last+1])
		}
	}
	return ""
}

func newTableLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls [KEYSPACE]",
		Aliases: []string{"list"},
		Short:   "List the keyspaces, or the tables of one",
		Example: `  kvd table ls
  kvd table ls shop`,
		Args: argCount(0, 1),
	}
	cluster := addRemoteFlags(cmd)
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		return cluster.runTextJob(ctx, func(_ *obigclient.Dialer, conn *obigclient.Conn) error {
			request := []obigclient.Arg{obigclient.Text("KSLIST")}
			if len(args) == 1 {
				handle, err := existingKeyspace(ctx, conn, args[0])
				if err != nil {
					return err
				}
				request = []obigclient.Arg{obigclient.Text("TLIST"), obigclient.Int(handle)}
			}
			reply, err := conn.Do(ctx, obigclient.Read, request...)
			if err != nil {
				return err
			}
			return printNames(cmd.OutOrStdout(), reply.Elements, *asJSON)
		})
	}
	return cmd
}

func printNames(out io.Writer, names [][]byte, asJSON bool) error {
	for _, name := range names {
		var err error
		if asJSON {
			err = record{}.withBytes("name", name).write(out)
		} else {
			err = printRow(out, name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// existingKeyspace returns a handle of the keyspace, or fails with client.ErrNotFound.
func existingKeyspace(ctx context.Context, conn *obigclient.Conn, name string) (int64, error) {
	handle, err := conn.OpenKeyspace(ctx, name, false)
	if err != nil {
		return 0, err
	}
	if handle == 0 {
		return 0, fmt.Errorf("keyspace %q %w", name, client.ErrNotFound)
	}
	return handle, nil
}
