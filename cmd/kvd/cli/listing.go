package cli

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// alignedRows is how many rows a listing holds back to line them up.
const alignedRows = 1000

// listing prints rows of stored text: lined up under a header for a person, or
// separated by single tabs for a program.
type listing struct {
	out     io.Writer
	aligned *tabwriter.Writer
	header  []string
	rows    int
}

func newListing(out io.Writer, forPerson bool, header ...string) *listing {
	if !forPerson {
		return &listing{out: out}
	}
	aligned := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	return &listing{out: aligned, aligned: aligned, header: header}
}

func (l *listing) row(cells ...any) error {
	var line []byte
	if l.rows++; l.rows == 1 && len(l.header) > 0 {
		line = append(line, strings.Join(l.header, "\t")+"\n"...)
	}
	for i, cell := range cells {
		if i > 0 {
			line = append(line, '\t')
		}
		if data, isBytes := cell.([]byte); isBytes {
			cell = string(data)
		}
		line = append(line, printable(fmt.Sprint(cell))...)
	}
	if _, err := l.out.Write(append(line, '\n')); err != nil || l.rows%alignedRows != 0 {
		return err
	}
	return l.flush()
}

func (l *listing) flush() error {
	if l.aligned == nil {
		return nil
	}
	return l.aligned.Flush()
}
