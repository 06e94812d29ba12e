package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// alignedRows is how many rows a listing holds back to line them up.
const alignedRows = 1000

// listing prints rows of stored text: lined up under a header for a person, or
// separated by single tabs and without a header for a program. It must be flushed.
type listing struct {
	out     io.Writer
	aligned *tabwriter.Writer // the same as out, or nil for a program
	header  []string          // printed with the first row, so an empty listing prints nothing
	rows    int
}

func newListing(out io.Writer, forPerson bool, header ...string) *listing {
	if !forPerson {
		return &listing{out: out}
	}
	aligned := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	return &listing{out: aligned, aligned: aligned, header: header}
}

// row prints one row. It shows a []byte as text, and passes every cell through printable.
func (l *listing) row(cells ...any) error {
	var line []byte
	if l.rows == 0 && len(l.header) > 0 {
		line = append(line, strings.Join(l.header, "\t")+"\n"...)
	}
	l.rows++
	for i, cell := range cells {
		if i > 0 {
			line = append(line, '\t')
		}
		if data, isBytes := cell.([]byte); isBytes {
			cell = string(data)
		}
		line = append(line, printable(fmt.Sprint(cell))...)
	}
	line = append(line, '\n')
	if _, err := l.out.Write(line); err != nil {
		return err
	}
	if l.rows%alignedRows == 0 {
		return l.flush()
	}
	return nil
}

// flush prints the rows that are held back.
func (l *listing) flush() error {
	if l.aligned == nil {
		return nil
	}
	return l.aligned.Flush()
}

// printRow prints a single row, with tabs between its cells.
func printRow(out io.Writer, cells ...any) error {
	return newListing(out, false).row(cells...)
}

// orDash keeps a cell from being blank.
func orDash(text string) string { return cmp.Or(text, "-") }
