package textframe

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
)

// MaxLine bounds a line, and so a request id, in bytes without the line end.
const MaxLine = 1024

// ReadLine returns a line of at most MaxLine bytes, without its CRLF or LF. The
// slice is valid until the next read from in.
func ReadLine(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadSlice('\n')
	if err == nil {
		line = line[:len(line)-1]
		if n := len(line); n > 0 && line[n-1] == '\r' {
			line = line[:n-1]
		}
	}
	if len(line) > MaxLine {
		return nil, fmt.Errorf("%w: a line has at most %d bytes", ErrMalformed, MaxLine)
	}
	return line, midFrame(err)
}

// midFrame marks the end of the input as unexpected, since a frame has begun.
func midFrame(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// ParseInt parses a decimal integer with an optional minus sign. Unlike
// strconv it needs no string and allocates no error.
func ParseInt(text []byte) (n int64, ok bool) {
	negative := len(text) > 0 && text[0] == '-'
	if negative {
		text = text[1:]
	}
	// n is built up as a negative number, because math.MinInt64 has no positive form.
	for _, c := range text {
		digit := int64(c - '0')
		if digit > 9 || n < math.MinInt64/10 || n*10 < math.MinInt64+digit {
			return 0, false
		}
		n = n*10 - digit
	}
	if negative {
		return n, len(text) > 0
	}
	return -n, len(text) > 0 && n != math.MinInt64
}
