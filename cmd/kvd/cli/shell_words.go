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

var (
	errDoubleQuote = errors.New(
		`a double quote is not closed, or holds a bad escape; write \\ for a backslash`)
	errCurlyQuote = errors.New(`a word starts with a curly quote; use straight ones, " or '`)
)

// word is one word of a shell line, without its quotes.
type word struct {
	text   string
	quoted bool
}

// isNil reports whether the word stands for the nil element, which a quoted one never does.
func (w word) isNil() bool { return !w.quoted && w.text == "nil" }

// element returns the word as a part of a request.
func (w word) element() obigclient.Arg {
	if w.isNil() {
		return obigclient.Nil()
	}
	return obigclient.Text(w.text)
}

// splitWords splits a line at spaces. A word may be in double quotes, with Go's
// escapes, or in single quotes, without. A line that starts with # is a comment.
func splitWords(line string) ([]word, error) {
	var words []word
	for {
		line = strings.TrimLeftFunc(line, unicode.IsSpace)
		if line == "" || (len(words) == 0 && line[0] == '#') {
			return words, nil
		}
		next, rest, err := cutWord(line)
		if err != nil {
			return nil, err
		}
		following, _ := utf8.DecodeRuneInString(rest)
		if rest != "" && !unicode.IsSpace(following) {
			return nil, errors.New("a closing quote needs a space after it")
		}
		words = append(words, next)
		line = rest
	}
}

// cutWord returns the word that line starts with, and what follows it.
func cutWord(line string) (_ word, rest string, _ error) {
	first, _ := utf8.DecodeRuneInString(line)
	switch first {
	case '"':
		literal, err := strconv.QuotedPrefix(line)
		if err != nil {
			return word{}, "", errDoubleQuote
		}
		text, err := strconv.Unquote(literal)
		if err != nil {
			return word{}, "", errDoubleQuote
		}
		return word{text: text, quoted: true}, line[len(literal):], nil
	case '\'':
		text, rest, closed := strings.Cut(line[1:], "'")
		if !closed {
			return word{}, "", errors.New("a single quote is not closed")
		}
		return word{text: text, quoted: true}, rest, nil
	case '“', '‘':
		return word{}, "", errCurlyQuote
	}
	end := strings.IndexFunc(line, unicode.IsSpace)
	if end < 0 {
		end = len(line)
	}
	return word{text: line[:end]}, line[end:], nil
}

// splitLines ends a line at LF, CRLF or CR. It does not wait to see what follows a CR,
// which would stall a program that awaits the reply to that line. It skips the LF of a
// CRLF at the start of the next line instead.
func splitLines() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && bytes.HasPrefix(data, []byte("\n")) {
			start = 1
		}
		if length := bytes.IndexAny(data[start:], "\r\n"); length >= 0 {
			end := start + length
			afterCR = data[end] == '\r'
			return end + 1, data[start:end], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}
