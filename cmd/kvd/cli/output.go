package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"kvd/internal/fsutil"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// isTerminal reports whether stream, a command's input or output, is a terminal.
func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// printable returns text as it is if it is one line of visible characters, and
// otherwise in double quotes with Go's escapes, so that stored text can neither
// drive a terminal nor pass for another line or column.
func printable(text string) string {
	hidden := func(r rune) bool { return !unicode.IsPrint(r) }
	looksQuoted := strings.HasPrefix(text, `"`)
	if looksQuoted || !utf8.ValidString(text) || strings.ContainsFunc(text, hidden) {
		return strconv.Quote(text)
	}
	return text
}

// buffered runs a job that prints much, with a buffer before out. What the job has
// printed is flushed even if it fails. The job's error comes before that of the flush,
// which often only repeats it.
func buffered(out io.Writer, job func(io.Writer) error) error {
	buffer := bufio.NewWriter(out)
	jobErr := job(buffer)
	flushErr := buffer.Flush()
	if jobErr != nil {
		return jobErr
	}
	return flushErr
}

// plural returns "1 cell" or "2 cells".
func plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

// writeOutput calls write with the destination that a FILE argument names. A regular
// or new file is replaced atomically, and only if write succeeds. Standard output
// ("-"), a device, a pipe or a symbolic link is written in place, since a rename would
// replace the thing itself.
func writeOutput(cmd *cobra.Command, path string, write func(io.Writer) error) error {
	if path == "-" {
		return buffered(cmd.OutOrStdout(), write)
	}
	if info, err := os.Lstat(path); err != nil || info.Mode().IsRegular() {
		return fsutil.WriteAtomic(path, write)
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	writeErr := buffered(file, write)
	closeErr := file.Close()
	return errors.Join(writeErr, closeErr)
}

// formatBytes returns a size for a person to read, such as "4.0 MiB".
func formatBytes(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size := float64(n) / 1024
	unit := 0
	for size >= 1024 {
		size /= 1024
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

// writeValue gives a pipe or a file the exact bytes of value. On a terminal it ends
// the last line, and quotes a value that is not plain text.
func writeValue(out io.Writer, value []byte) error {
	if isTerminal(out) {
		value = []byte(strings.TrimSuffix(printableLines(string(value)), "\n") + "\n")
	}
	_, err := out.Write(value)
	return err
}

// printableLines is printable for text that may have line breaks and tabs.
func printableLines(text string) string {
	hidden := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
	if utf8.ValidString(text) && !strings.ContainsFunc(text, hidden) {
		return text
	}
	return printable(text)
}
