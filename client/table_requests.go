package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"kvd/proto/obig/obigclient"
)

// A scan reads a page of rows at a time, and sizes its pages to about pageBytes.
const (
	firstPageRows = 32
	maxPageRows   = 4096
	pageBytes     = 1 << 20
)

// handleArg is the position of the handle in the request of a table command.
const handleArg = 1

// tableSender sets args[handleArg] to the handle of a keyspace or a transaction,
// and sends the request. Its methods are the operations that Keyspace and Tx share.
type tableSender func(
	ctx context.Context, effect obigclient.Effect, args []obigclient.Arg,
) (obigclient.Reply, error)

// tableRequest starts a request: the command, a gap for the handle, and the table.
// The slice has room for more elements.
func tableRequest(command, table string, more int) []obigclient.Arg {
	args := make([]obigclient.Arg, 0, 3+more)
	return append(args, obigclient.Text(command), obigclient.Nil(), obigclient.Text(table))
}

func (send tableSender) put(ctx context.Context, table string, rows []Row) error {
	elements := 1
	for _, row := range rows {
		elements += 2 + 3*len(row.Columns)
	}
	args := tableRequest("SPUT", table, elements)
	args = append(args, obigclient.Int(int64(len(rows))))
	for _, row := range rows {
		args = append(args, obigclient.Text(row.Key), obigclient.Int(int64(len(row.Columns))))
		for _, column := range row.Columns {
			stamp := obigclient.Nil()
			if !column.Time.IsZero() {
				stamp = obigclient.Int(column.Time.UnixMicro())
			}
			args = append(args, obigclient.Text(column.Name), obigclient.Bytes(column.Value), stamp)
		}
	}
	_, err := send(ctx, obigclient.Write, args)
	return failed("put in table", table, err)
}

func (send tableSender) delete(ctx context.Context, table, key string, columns []string) error {
	command := "CDEL"
	if len(columns) == 0 {
		command = "KDEL"
	}
	args := tableRequest(command, table, 1+len(columns))
	args = append(args, obigclient.Text(key))
	args = obigclient.AppendTexts(args, columns)
	_, err := send(ctx, obigclient.Write, args)
	return failed("delete key", key, err)
}

func (send tableSender) get(ctx context.Context, table, key string, columns []string) (Row, error) {
	keyList := []obigclient.Arg{obigclient.Int(1), obigclient.Text(key)}
	rows, _, err := send.slice(ctx, table, "SGETD", 1, keyList, columns)
	if err == nil && len(rows) == 0 {
		err = ErrNotFound
	}
	if err != nil {
		return Row{Key: key}, failed("get key", key, err)
	}
	return rows[0], nil
}

func (send tableSender) scan(
	ctx context.Context, table string, keys Range, columns []string,
) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		ctx := obigclient.InOneHistory(ctx)
		rest := keys
		pageRows := firstPageRows
		for {
			if rest.Limit > 0 {
				pageRows = min(pageRows, rest.Limit)
			}
			rows, size, err := send.slice(ctx, table, "SGETC", pageRows, rest.args(), columns)
			if errors.Is(err, ErrTooLarge) && pageRows > 1 {
				pageRows /= 2
				continue
			}
			if err != nil {
				yield(Row{}, failed("scan table", table, err))
				return
			}
			for _, row := range rows {
				if !yield(row, nil) {
					return
				}
			}
			if len(rows) < pageRows {
				return
			}
			var more bool
			rest, more = rest.after(rows)
			if !more {
				return
			}
			pageRows = nextPageRows(pageRows, size)
		}
	}
}

// nextPageRows returns how many rows to ask for after a page of rows that took size bytes.
func nextPageRows(rows, size int) int {
	switch {
	case size < pageBytes/2:
		return min(2*rows, maxPageRows)
	case size > pageBytes:
		return max(1, rows*pageBytes/size)
	}
	return rows
}

// args encodes the range: two bounds and a flag for the direction. The protocol
// has the bounds swap places in reverse.
func (r Range) args() []obigclient.Arg {
	from := obigclient.Text(r.From)
	to := obigclient.Nil()
	if r.To != "" {
		to = obigclient.Text(r.To)
	}
	if r.Reverse {
		return []obigclient.Arg{to, from, obigclient.Int(1)}
	}
	return []obigclient.Arg{from, to, obigclient.Int(0)}
}

// after returns the part of r that follows rows, its first page. more is false if
// nothing can follow, which a Range cannot say: a Limit of 0 or an empty To is no bound.
func (r Range) after(rows []Row) (rest Range, more bool) {
	if r.Limit > 0 {
		r.Limit -= len(rows)
		if r.Limit == 0 {
			return Range{}, false
		}
	}
	last := rows[len(rows)-1].Key
	if r.Reverse {
		r.To = last
		return r, last != ""
	}
	r.From = last + "\x00" // the least key above last
	return r, true
}

// slice reads up to maxRows rows, and also returns the size of the reply in bytes.
//
// The protocol has four slice commands, SGET and two letters. The letters say
// whether the keys, and then the columns, are a range (C) or a list (D). The caller
// gives the command up to the letter that fits keys, and slice adds the other.
func (send tableSender) slice(
	ctx context.Context, table, command string, maxRows int,
	keys []obigclient.Arg, columns []string,
) (rows []Row, size int, err error) {
	form := "C"
	selection := Range{}.args()
	if len(columns) > 0 {
		form = "D"
		count := obigclient.Int(int64(len(columns)))
		selection = obigclient.AppendTexts([]obigclient.Arg{count}, columns)
	}
	noColumnLimit := obigclient.Nil()
	args := tableRequest(command+form, table, 2+len(keys)+len(selection))
	args = append(args, obigclient.Int(int64(maxRows)), noColumnLimit)
	args = append(args, keys...)
	args = append(args, selection...)
	reply, err := send(ctx, obigclient.Read, args)
	if err != nil {
		return nil, 0, err
	}
	rows, err = decodeRows(reply)
	return rows, reply.Size(), err
}

func decodeRows(reply obigclient.Reply) ([]Row, error) {
	fields := reply.Fields()
	fields.Bytes() // the reply starts with its last key, which the last row repeats
	var rows []Row
	for fields.More() {
		row := Row{Key: fields.Text()}
		count := fields.Int()
		for ; count > 0 && fields.Err() == nil; count-- {
			var column Column
			column.Name = fields.Text()
			column.Value = fields.Bytes()
			micros, stamped := fields.OptionalInt()
			if stamped {
				column.Time = time.UnixMicro(micros)
			}
			row.Columns = append(row.Columns, column)
		}
		rows = append(rows, row)
	}
	return rows, fields.Err()
}
