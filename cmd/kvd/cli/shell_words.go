package cli

import (
	"bufio"
	"bytes"
	"errors"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"kvd/proto/obig/obigclient"
)

// word is one word of a shell line, without its quotes.
type word struct {
	text   string
	quoted bool
}

func (w word) element() obigclient.Arg {
	if !w.quoted && w.text == "nil" {
		return obigclient.Nil()
	}
	return obigclient.Text(w.text)
}

// splitWords splits a line at spaces. A word may be in double quotes, with Go's
// escapes, or in single quotes, without. A line that starts with # is a comment.
func splitWords(line string) (words []word, _ error) {
	for {
		line = strings.TrimLeftFunc(line, unicode.IsSpace)
		if line == "" || (len(words) == 0 && line[0] == '#') {
			return words, nil
		}
		var next word
		switch first, _ := utf8.DecodeRuneInString(line); first {
		case '"':
			literal, err := strconv.QuotedPrefix(line)
			if err == nil {
				next.text, err = strconv.Unquote(literal)
			}
			if err != nil {
				return nil, errors.New(`a double quote is not closed, or holds a bad escape; write \\ for a backslash`)
			}
			next.quoted, line = true, line[len(literal):]
		case '\'':
			if next.text, line, next.quoted = strings.Cut(line[1:], "'"); !next.quoted {
				return nil, errors.New("a single quote is not closed")
			}
		case '“', '‘':
			return nil, errors.New(`a word starts with a curly quote; use straight ones, " or '`)
		default:
			end := strings.IndexFunc(line+" ", unicode.IsSpace)
			next.text, line = line[:end], line[end:]
		}
		if after, _ := utf8.DecodeRuneInString(line); line != "" && !unicode.IsSpace(after) {
			return nil, errors.New("a closing quote needs a space after it")
		}
		words = append(words, next)
	}
}

// splitLines ends a line at LF, CRLF or CR, without waiting to see what follows a CR.
func splitLines() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && bytes.HasPrefix(data, []byte("\n")) {
			start = 1
		}
		if length := bytes.IndexAny(data[start:], "\r\n"); length >= 0 {
			afterCR = data[start+length] == '\r'
			return start + length + 1, data[start : start+length], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}
