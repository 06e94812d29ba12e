package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"kvd/client"
	"kvd/proto/obig/obigclient"
	"kvd/proto/obig/textframe"
)

// showReply prints the only reply to a command that was sent with args.
func showReply(out io.Writer, command shellCommand, args []word, reply obigclient.Reply) error {
	rows := newListing(out, true, command.header...)
	var err error
	switch {
	case reply.Kind == textframe.OK:
		_, err = fmt.Fprintln(out, "OK")
		return err
	case reply.Kind == textframe.Int:
		_, err = fmt.Fprintln(out, "(integer)", reply.Number)
		return err
	case strings.HasPrefix(command.name, "SGETVAL"):
		err = showValues(rows, valueColumns(command.name, args), reply.Fields())
	case strings.HasPrefix(command.name, "SGET"):
		err = showSlice(rows, reply.Fields())
	default:
		err = showElements(rows, reply.Elements)
	}
	if err != nil {
		return err
	}
	return finishRows(out, rows)
}

// finishRows flushes rows, or says that there were none.
func finishRows(out io.Writer, rows *listing) error {
	if rows.rows > 0 {
		return rows.flush()
	}
	_, err := fmt.Fprintln(out, "(empty)")
	return err
}

// showElements cuts a flat list of elements into rows as wide as the header.
func showElements(rows *listing, elements [][]byte) error {
	for row := range slices.Chunk(elements, max(1, len(rows.header))) {
		cells := make([]any, len(row))
		for i, element := range row {
			cells[i] = elementCell(element)
		}
		if err := rows.row(cells...); err != nil {
			return err
		}
	}
	return nil
}

// elementCell tells the nil element from an empty one.
func elementCell(element []byte) any {
	if element == nil {
		return "(nil)"
	}
	return element
}

// showSlice prints the reply to SGETCC, SGETCD, SGETDC or SGETDD, a row for each cell.
func showSlice(rows *listing, fields obigclient.Fields) error {
	rows.header = []string{"KEY", "COLUMN", "VALUE", "TIME"}
	fields.Bytes() // the reply starts with its last key
	for fields.More() {
		key := fields.Bytes()
		count := fields.Int()
		for ; count > 0 && fields.More(); count-- {
			name := fields.Bytes()
			value := fields.Bytes()
			micros, stamped := fields.OptionalInt()
			stamp := "(pending)" // the open transaction's own write gets its time at the commit
			if stamped {
				stamp = formatCellTime(time.UnixMicro(micros))
			}
			if err := rows.row(key, name, value, stamp); err != nil {
				return err
			}
		}
	}
	return fields.Err()
}

// valueColumns picks the column names out of the arguments of SGETVALC or SGETVALD.
func valueColumns(name string, args []word) []word {
	const keysAt = 3 // after the handle, the table and the limit
	keyWords := 3    // a RANGE; a LIST is its count and that many keys
	if name == "SGETVALD" && len(args) > keysAt {
		count, _ := strconv.Atoi(args[keysAt].text)
		keyWords = 1 + max(0, count)
	}
	return args[min(len(args), keysAt+keyWords):]
}

// showValues prints the reply to SGETVALC or SGETVALD, a row for each key. The reply
// does not name its columns, so the caller takes them from the request.
func showValues(rows *listing, columns []word, fields obigclient.Fields) error {
	rows.header = []string{"KEY"}
	for _, column := range columns {
		rows.header = append(rows.header, printable(column.text))
	}
	fields.Bytes() // the reply starts with its last key
	for fields.More() {
		cells := []any{fields.Bytes()}
		for range columns {
			value := fields.Bytes()
			cells = append(cells, elementCell(value))
			if value != nil {
				fields.Bytes() // its timestamp
			}
		}
		if err := rows.row(cells...); err != nil {
			return err
		}
	}
	return fields.Err()
}

// showStream prints the replies of a streaming command until it ends. A listing, which
// has a header, becomes one table. A watch's changes are printed as they come.
// Replies about files outside the selection are left out.
func showStream(
	ctx context.Context, out io.Writer, command shellCommand, files selection,
	stream *obigclient.Stream,
) error {
	isListing := command.header != nil
	rows := newListing(out, true, command.header...)
	for {
		reply, err := stream.Next(ctx)
		switch {
		case errors.Is(err, io.EOF) && isListing:
			return finishRows(out, rows)
		case errors.Is(err, io.EOF):
			return showReply(out, command, nil, obigclient.Reply{Kind: textframe.OK})
		case err != nil:
			flushErr := rows.flush()
			return errors.Join(flushErr, err)
		case reply.Kind == textframe.Int: // a lock was granted
			return showReply(out, command, nil, reply)
		case isListing:
			fields := reply.Fields()
			if files.includes(fields.Text()) {
				err = showElements(rows, reply.Elements)
			}
		default:
			err = showChange(out, files, reply.Fields())
		}
		if err != nil {
			return err
		}
	}
}

// showChange prints a reply to WATCH or MONITOR as kvd watch would.
func showChange(out io.Writer, files selection, fields obigclient.Fields) error {
	rev := fields.Int()
	path := fields.Text()
	if !files.includes(path) {
		return nil
	}
	cas := fields.Int()
	value := fields.Bytes()
	event := client.Event{Rev: rev, Path: path, Value: value, Deleted: cas == client.Missing}
	return printEvent(out, event, false)
}
