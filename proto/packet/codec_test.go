package packet

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/wire/wiretest"
)

type keyword string

// encode makes a message of keywords, ints, strings and byte slices.
func encode(typ byte, words ...any) []byte {
	buf := appendInteger(nil, typ, len(words))
	for _, word := range words {
		switch w := word.(type) {
		case keyword:
			buf = appendKeyword(buf, string(w))
		case int:
			buf = appendInteger(buf, typeInteger, w)
		case string:
			buf = appendString(buf, w)
		case []byte:
			buf = appendBytes(buf, w)
		case packet:
			buf = append(appendHeader(buf, w.typ, len(w.payload)), w.payload...)
		default:
			panic(fmt.Sprintf("no packet holds a %T", w))
		}
	}
	return buf
}

// words is the inverse of encode.
func (m message) words() (words []any) {
	for _, p := range m.packets {
		var word any = p
		switch p.typ {
		case typeKeyword:
			word = keyword(p.payload)
		case typeInteger:
			word = int(p.integer())
		case typeBytes:
			word = p.payload
		case typeString:
			if text, ok := p.text(); ok {
				word = string(text)
			}
		}
		words = append(words, word)
	}
	return words
}

// show writes a message on one line.
func show(typ byte, words ...any) string {
	text := []byte{typ}
	for _, word := range words {
		switch w := word.(type) {
		case string:
			text = fmt.Appendf(text, " %q", w)
		case []byte:
			text = fmt.Appendf(text, " b%q", w)
		default:
			text = fmt.Appendf(text, " %v", w)
		}
	}
	return string(text)
}

func (m message) String() string { return show(m.typ, m.words()...) }

func checkDecodes(t interface{ Fatalf(string, ...any) }, sent []byte, typ byte, words ...any) {
	in := wiretest.InputOf(sent)
	m, err := readMessage(in, len(sent))
	if want := show(typ, words...); err != nil || m.String() != want || in.Buffered() > 0 {
		t.Fatalf("decoded %s, %v, leaving %d bytes; want %s", m, err, in.Buffered(), want)
	}
}

func TestKnownPackets(t *testing.T) {
	zeros := func(n int) string { return string(make([]byte, n)) }
	for _, c := range []struct {
		word  any
		bytes string
	}{
		{keyword("goto"), "k\x04goto"},
		{-1, "i\x04\xff\xff\xff\xff"},
		{1, "i\x04\x00\x00\x00\x01"},
		{"foo", "s\x0c\x00\x00\x00f\x00\x00\x00o\x00\x00\x00o"},
		{"é", "s\x04\x00\x00\x00\xe9"},
		{"\U0001f511", "s\x04\x00\x01\xf5\x11"},
		{"", "s\x00"},
		{zeros(63), "s\xfc" + zeros(252)},
		{zeros(64), "S\x00\x00\x01\x00" + zeros(256)},
		{[]byte{0, 0xff}, "b\x02\x00\xff"},
		{make([]byte, 255), "b\xff" + zeros(255)},
		{make([]byte, 300), "B\x00\x00\x01\x2c" + zeros(300)},
	} {
		want := "v\x04\x00\x00\x00\x01" + c.bytes
		if got := encode(typeVoid, c.word); string(got) != want {
			t.Errorf("encoded % x, want % x", got, want)
		}
		checkDecodes(t, []byte(want), typeVoid, c.word)
	}
	checkDecodes(t, []byte("v\x04\x00\x00\x00\x01B\x00\x00\x00\x01x"), typeVoid, []byte("x"))
}

func TestKnownMessages(t *testing.T) {
	const ten = "i\x04\x00\x00\x00\x0a"
	for _, c := range []struct {
		typ   byte
		words []any
		start string
	}{
		{typeCall, []any{keyword("goto"), 10, 10}, "c\x04\x00\x00\x00\x03k\x04goto" + ten + ten},
		{typeReply, []any{keyword("ok")}, "r\x04\x00\x00\x00\x01k\x02ok"},
		{typeVoid, []any{keyword("goto"), 10, 10}, "v\x04\x00\x00\x00\x03k\x04goto" + ten + ten},
		{typeVoid, []any{keyword("mouse_moved"), -1, 2},
			"v\x04\x00\x00\x00\x03k\x0bmouse_movedi\x04\xff\xff\xff\xffi\x04\x00\x00\x00\x02"},
		{typeVoid, repeated(5), "v\x04\x00\x00\x00\x05"},
		{typeReply, repeated(16273), "r\x04\x00\x00\x3f\x91"},
	} {
		got := encode(c.typ, c.words...)
		if !bytes.HasPrefix(got, []byte(c.start)) {
			t.Errorf("encoded % .60x, want % x", got, c.start)
		}
		checkDecodes(t, got, c.typ, c.words...)
	}
}

func repeated(n int) []any {
	words := make([]any, n)
	for i := range words {
		words[i] = ""
	}
	return words
}

func TestBrokenMessages(t *testing.T) {
	const one = "c\x04\x00\x00\x00\x01"
	for name, c := range map[string]struct {
		bytes string
		want  error
	}{
		"no head":           {"k\x02ok", errMalformed},
		"short head":        {"c\x01\x01", errMalformed},
		"long-form head":    {"C\x00\x00\x00\x04\x00\x00\x00\x00", errMalformed},
		"negative count":    {"c\x04\xff\xff\xff\xff", errMalformed},
		"huge count":        {"c\x04\x7f\xff\xff\xff", kverr.ErrTooLarge},
		"nested":            {one + one, errMalformed},
		"unknown type":      {one + "e\x00", errMalformed},
		"long-form keyword": {one + "K\x00\x00\x00\x01a", errMalformed},
		"wide integer":      {one + "i\x08" + strings.Repeat("\x00", 8), errMalformed},
		"ragged string":     {one + "s\x03abc", errMalformed},
		"huge bytes":        {one + "B\xff\xff\xff\xff", kverr.ErrTooLarge},
		"cut short":         {one + "b\x02a", io.ErrUnexpectedEOF},
	} {
		if _, err := readMessage(wiretest.InputOf([]byte(c.bytes)), limits.Frame); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestMessageLimits(t *testing.T) {
	sized := encode(typeCall, make([]byte, 300), make([]byte, 300))
	for over, want := range []error{nil, kverr.ErrTooLarge} {
		if _, err := readMessage(wiretest.InputOf(sized), len(sized)-over); !errors.Is(err, want) {
			t.Errorf("%d bytes over the limit: got %v, want %v", over, err, want)
		}
		many := encode(typeCall, repeated(limits.RequestElements+over)...)
		if _, err := readMessage(wiretest.InputOf(many), limits.Frame); !errors.Is(err, want) {
			t.Errorf("%d packets over the limit: got %v, want %v", over, err, want)
		}
	}
}

func TestStringsHoldOnlyUnicode(t *testing.T) {
	for _, payload := range []string{"\x00\x00\xd8\x00", "\x00\x11\x00\x00", "\xff\xff\xff\xff"} {
		if text, ok := (packet{typeString, []byte(payload)}).text(); ok {
			t.Errorf("% x reads as %q", payload, text)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	word := rapid.OneOf(
		rapid.Map(rapid.StringMatching(`[a-z_]{0,255}`), func(s string) any { return keyword(s) }),
		rapid.Map(rapid.Int32(), func(n int32) any { return int(n) }),
		rapid.StringN(0, 8, -1).AsAny(), rapid.StringN(62, 66, -1).AsAny(),
		rapid.SliceOfN(rapid.Byte(), 0, 8).AsAny(), rapid.SliceOfN(rapid.Byte(), 254, 258).AsAny(),
	)
	rapid.Check(t, func(t *rapid.T) {
		typ := rapid.SampledFrom([]byte{typeCall, typeVoid, typeReply}).Draw(t, "type")
		words := rapid.SliceOf(word).Draw(t, "words")
		checkDecodes(t, encode(typ, words...), typ, words...)
	})
}
