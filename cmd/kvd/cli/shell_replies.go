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
func showReply(out io.Writer, command shellCommand, args []word, reply obigclient.Reply) (err error) {
	rows := newListing(out, true, command.header...)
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

func finishRows(out io.Writer, rows *listing) error {
	if rows.rows > 0 {
		return rows.flush()
	}
	_, err := fmt.Fprintln(out, "(empty)")
	return err
}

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

func elementCell(element []byte) any {
	if element == nil {
		return "(nil)"
	}
	return element
}

func showSlice(rows *listing, fields obigclient.Fields) error {
	rows.header = []string{"KEY", "COLUMN", "VALUE", "TIME"}
	for fields.Bytes(); fields.More(); {
		key := fields.Bytes()
		for count := fields.Int(); count > 0 && fields.More(); count-- {
			name, value, stamp := fields.Bytes(), fields.Bytes(), "(pending)"
			if micros, stamped := fields.OptionalInt(); stamped {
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
	keyWords := 3
	if name == "SGETVALD" && len(args) > keysAt {
		count, _ := strconv.Atoi(args[keysAt].text)
		keyWords = 1 + max(0, count)
	}
	return args[min(len(args), keysAt+keyWords):]
}

func showValues(rows *listing, columns []word, fields obigclient.Fields) error {
	rows.header = []string{"KEY"}
	for _, column := range columns {
		rows.header = append(rows.header, printable(column.text))
	}
	for fields.Bytes(); fields.More(); {
		cells := []any{fields.Bytes()}
		for range columns {
			value := fields.Bytes()
			if cells = append(cells, elementCell(value)); value != nil {
				fields.Bytes() // its timestamp
			}
		}
		if err := rows.row(cells...); err != nil {
			return err
		}
	}
	return fields.Err()
}

// showStream prints changes as they come, and anything else as one table.
func showStream(ctx context.Context, out io.Writer, command shellCommand, stream *obigclient.Stream) error {
	rows := newListing(out, true, command.header...)
	for {
		reply, err := stream.Next(ctx)
		switch fields := reply.Fields(); {
		case errors.Is(err, io.EOF) && command.header == nil:
			return showReply(out, command, nil, obigclient.Reply{Kind: textframe.OK})
		case errors.Is(err, io.EOF):
			return finishRows(out, rows)
		case err != nil:
			return errors.Join(rows.flush(), err)
		case reply.Kind == textframe.Int:
			return showReply(out, command, nil, reply)
		case command.header == nil:
			event := client.Event{Rev: fields.Int(), Path: fields.Text(), Deleted: fields.Int() == client.Missing, Value: fields.Bytes()}
			err = printEvent(out, event, false)
		default:
			err = showElements(rows, reply.Elements)
		}
		if err != nil {
			return err
		}
	}
}
