package main

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
)

func writeTable(w io.Writer, header []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(w, "| %s |\n", strings.Join(header, " | "))
	fmt.Fprintf(w, "|%s\n", strings.Repeat(" --- |", len(header)))
	for _, row := range rows {
		fmt.Fprintf(w, "| %s |\n", strings.Join(row, " | "))
	}
	fmt.Fprintln(w)
}

const absent = "-"

// figure formats x to three significant digits, or as a whole number from 100 up.
// Zero stands for a figure that was not measured.
func figure(x float64) string {
	switch {
	case x == 0:
		return absent
	case x < 9.995:
		return fmt.Sprintf("%.2f", x)
	case x < 99.95:
		return fmt.Sprintf("%.1f", x)
	}
	return count(int(math.RoundToEven(x)))
}

// count formats n with commas between its thousands.
func count(n int) string {
	text := strconv.Itoa(n)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

func millis(d time.Duration) string { return figure(float64(d) / float64(time.Millisecond)) }
func micros(d time.Duration) string { return figure(float64(d) / float64(time.Microsecond)) }
func mebibytes(n int64) string      { return figure(float64(n) / (1 << 20)) }

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

// String is a line of progress.
func (s sample) String() string {
	if len(s.pauses) > 0 {
		return "pauses of " + strings.Join(each(s.pauses, millis), ", ") + " ms"
	}
	text := fmt.Sprintf("%9s/s  p50 %5s  p99 %5s ms  server %5s  client %5s µs  %4s MiB",
		figure(s.rate), millis(s.p50), millis(s.p99),
		micros(s.serverCPU), micros(s.clientCPU), mebibytes(s.memory))
	if s.baseline > 0 {
		text += fmt.Sprintf("  against %s/s", figure(s.baseline))
	}
	if s.failed+s.elections > 0 {
		text += fmt.Sprintf("  %d failed, %d elections", s.failed, s.elections)
	}
	return text
}
