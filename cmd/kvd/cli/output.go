package cli

import (
	"bufio"
	"cmp"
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
	if !utf8.ValidString(text) || strings.ContainsFunc(text, hidden) || strings.HasPrefix(text, `"`) {
		return strconv.Quote(text)
	}
	return text
}

// buffered runs a job that prints much, and reports a failure to write.
func buffered(out io.Writer, job func(io.Writer) error) error {
	buffer := bufio.NewWriter(out)
	err := job(buffer)
	return cmp.Or(err, buffer.Flush())
}

func plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

// writeOutput replaces a regular file atomically, and writes straight to anything else.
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
	return errors.Join(buffered(file, write), file.Close())
}

func formatBytes(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1024; unit++ {
		size /= 1024
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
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
