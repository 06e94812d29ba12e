package httpapi

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The web view's data comes a page at a time, from this node's own copy: it
// stays readable without a quorum, and its cost does not grow with the store.
const (
	pageSize     = 100
	previewBytes = 160
	detailBytes  = 64 << 10
)

// text is stored bytes, made fit to show.
type text struct {
	Text string `json:"text"`
	// Escaped tells that Text has Go's escapes, as the bytes are not all visible characters.
	Escaped bool `json:"escaped,omitempty"`
	// Cut tells that Text is only the start.
	Cut  bool `json:"cut,omitempty"`
	Size int  `json:"size"`
}

func textOf(data []byte, limit int) text {
	t := text{Size: len(data), Cut: len(data) > limit}
	if t.Cut {
		// Cut before a character, and not through it.
		for back := 1; back < utf8.UTFMax && !utf8.RuneStart(data[limit]); back++ {
			limit--
		}
		data = data[:limit]
	}
	t.Text = string(data)
	hidden := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
	if !utf8.Valid(data) || strings.ContainsFunc(t.Text, hidden) {
		quoted := strconv.Quote(t.Text)
		t.Text = quoted[1 : len(quoted)-1]
		t.Escaped = true
	}
	return t
}

func preview(data []byte) text { return textOf(data, previewBytes) }
