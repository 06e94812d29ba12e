package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// interruptibly returns once read does or ctx ends. Nothing can wake a read of
// standard input, so one that is given up ends with the process.
func interruptibly[T any](ctx context.Context, read func() (T, error)) (T, error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

// readValue takes all of standard input, byte for byte.
func readValue(cmd *cobra.Command) ([]byte, error) {
	if isTerminal(cmd.InOrStdin()) {
		fmt.Fprintln(cmd.ErrOrStderr(), "Type the value, then Ctrl-D.")
	}
	value, err := interruptibly(cmd.Context(), func() ([]byte, error) {
		return io.ReadAll(io.LimitReader(cmd.InOrStdin(), limits.Value+1))
	})
	if err == nil && len(value) > limits.Value {
		err = fmt.Errorf("%w: a value has at most %s", kverr.ErrTooLarge, formatBytes(limits.Value))
	}
	return value, err
}

// writeValue gives a pipe or a file the exact bytes. A terminal gets whole lines
// of text, and anything else quoted.
func writeValue(out io.Writer, value []byte) error {
	if isTerminal(out) {
		value = []byte(strings.TrimSuffix(printableLines(string(value)), "\n") + "\n")
	}
	_, err := out.Write(value)
	return err
}

func printableLines(text string) string {
	hidden := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
	if utf8.ValidString(text) && !strings.ContainsFunc(text, hidden) {
		return text
	}
	return printable(text)
}

// record is one line of --json output.
type record map[string]any

// withBytes stores data under name if it is UTF-8, and otherwise under name_base64.
func (r record) withBytes(name string, data []byte) record {
	if utf8.Valid(data) {
		r[name] = string(data)
	} else {
		r[name+"_base64"] = data
	}
	return r
}

// write escapes every character that is not visible, where encoding/json would
// let through some that terminals obey.
func (r record) write(out io.Writer) error {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(r); err != nil {
		return err
	}
	line := make([]byte, 0, encoded.Len())
	for _, char := range encoded.String() {
		if unicode.IsPrint(char) || char == '\n' {
			line = utf8.AppendRune(line, char)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, char) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	_, err := out.Write(line)
	return err
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, one object a line")
}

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
