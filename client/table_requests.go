package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"kvd/proto/obig/obigclient"
)

// A scan asks for more rows at a time while they are small.
const (
	firstPageRows = 32
	maxPageRows   = 4096
	pageBytes     = 1 << 20
)

// tableSender fills in args[1] with the handle of a keyspace or a transaction,
// and sends the request.
type tableSender func(ctx context.Context, effect obigclient.Effect, args []obigclient.Arg) (obigclient.Reply, error)

func tableRequest(command, table string, more int) []obigclient.Arg {
	return append(make([]obigclient.Arg, 0, 3+more), obigclient.Text(command), obigclient.Nil(), obigclient.Text(table))
}

func (send tableSender) put(ctx context.Context, table string, rows []Row) error {
	elements := 1
	for _, row := range rows {
		elements += 2 + 3*len(row.Columns)
	}
	args := append(tableRequest("SPUT", table, elements), obigclient.Int(int64(len(rows))))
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
	args := append(tableRequest(command, table, 1+len(columns)), obigclient.Text(key))
	_, err := send(ctx, obigclient.Write, obigclient.AppendTexts(args, columns))
	return failed("delete key", key, err)
}

func (send tableSender) get(ctx context.Context, table, key string, columns []string) (Row, error) {
	rows, _, err := send.slice(ctx, table, "SGETD", 1, []obigclient.Arg{obigclient.Int(1), obigclient.Text(key)}, columns)
	if err == nil && len(rows) == 0 {
		err = ErrNotFound
	}
	if err != nil {
		return Row{Key: key}, failed("get key", key, err)
	}
	return rows[0], nil
}

func (send tableSender) scan(ctx context.Context, table string, keys Range, columns []string) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		for rest, page := keys, firstPageRows; ; {
			if rest.Limit > 0 {
				page = min(page, rest.Limit)
			}
			rows, size, err := send.slice(ctx, table, "SGETC", page, rest.args(), columns)
			if errors.Is(err, ErrTooLarge) && page > 1 {
				page /= 2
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
			if len(rows) < page || !rest.skip(rows) {
				return
			}
			if size < pageBytes/2 {
				page = min(2*page, maxPageRows)
			} else if size > pageBytes {
				page = max(1, page*pageBytes/size)
			}
		}
	}
}

// args is the protocol's form, in which the bounds swap places in reverse.
func (r Range) args() []obigclient.Arg {
	from, to := obigclient.Text(r.From), obigclient.Nil()
	if r.To != "" {
		to = obigclient.Text(r.To)
	}
	if r.Reverse {
		return []obigclient.Arg{to, from, obigclient.Int(1)}
	}
	return []obigclient.Arg{from, to, obigclient.Int(0)}
}

// skip narrows r to what follows rows, and reports whether anything can.
func (r *Range) skip(rows []Row) bool {
	last := rows[len(rows)-1].Key
	if r.Reverse {
		r.To = last
	} else {
		r.From = last + "\x00"
	}
	if r.Limit > 0 {
		if r.Limit -= len(rows); r.Limit == 0 {
			return false
		}
	}
	return !r.Reverse || last != ""
}

// slice sends one of the four slice commands. Their last letter says whether the
// columns are a range (C) or a list (D).
func (send tableSender) slice(ctx context.Context, table, command string, maxRows int, keys []obigclient.Arg, columns []string) (rows []Row, size int, err error) {
	form, selection := "C", Range{}.args()
	if len(columns) > 0 {
		form, selection = "D", obigclient.AppendTexts([]obigclient.Arg{obigclient.Int(int64(len(columns)))}, columns)
	}
	args := append(tableRequest(command+form, table, 2+len(keys)+len(selection)), obigclient.Int(int64(maxRows)), obigclient.Nil())
	reply, err := send(ctx, obigclient.Read, append(append(args, keys...), selection...))
	if err != nil {
		return nil, 0, err
	}
	fields := reply.Fields()
	fields.Bytes() // the last key, again
	for fields.More() {
		row := Row{Key: fields.Text()}
		for count := fields.Int(); count > 0 && fields.Err() == nil; count-- {
			column := Column{Name: fields.Text(), Value: fields.Bytes()}
			if micros, stamped := fields.OptionalInt(); stamped {
				column.Time = time.UnixMicro(micros)
			}
			row.Columns = append(row.Columns, column)
		}
		rows = append(rows, row)
	}
	return rows, reply.Size(), fields.Err()
}
